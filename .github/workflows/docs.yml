name: docs
on: [push, pull_request]
permissions:
  contents: read
jobs:
  build:
    runs-on: ubuntu-latest
    env:
      MNE_NSOURCES_DOC_ONLINE: "1"
      MPLBACKEND: agg
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install -e ".[doc]"
      - uses: actions/cache@v5
        with:
          path: ~/mne_data
          key: sample-phantom-and-eegbci-1
      - name: Fetch the real datasets
        run: |
          python -c "import mne; mne.datasets.sample.data_path(update_path=True)"
          python -c "import mne; mne.datasets.brainstorm.bst_phantom_elekta.data_path(accept=True, update_path=True)"
          python -c "import mne; mne.datasets.eegbci.load_data(26, [1, 2, 3, 7, 11], update_path=True)"
      - run: python -m sphinx -W --keep-going doc doc/_build
      - uses: actions/upload-artifact@v7
        with:
          name: html
          path: doc/_build
