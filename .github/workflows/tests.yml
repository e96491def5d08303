name: tests
on: [push, pull_request]
permissions:
  contents: read
jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.13"]
        mne: [mne]
        include:
          - { os: ubuntu-latest, python: "3.11", mne: "mne==1.12.0" }
          - { os: windows-latest, python: "3.11", mne: mne }
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install -e ".[test]" "${{ matrix.mne }}"
      - run: python -m pytest -n 2
  real-recordings:
    runs-on: ubuntu-latest
    env:
      MNE_NSOURCES_TEST_DOWNLOAD: "1"
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install -e ".[test]"
      - uses: actions/cache@v5
        with:
          path: ~/mne_data
          key: sample-and-eegbci-1
      # In one process, so that each dataset is downloaded once.
      - run: mkdir -p ~/mne_data && python -m pytest tests/test_people.py tests/test_real_recordings.py
  lint:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: python -m pip install -e ".[lint]"
      - run: ruff check && ruff format --check && mypy
