"""Run the tutorials whose datasets are installed, and say on each page what it read."""

from pathlib import Path

import mne

ABSENT = (
    "Its dataset was not installed when this page was built, so it shows no results."
)
SIMULATED = (
    "This page was built from a simulated stand-in for the phantom's recording. Its "
    "results are not from real data, and yours will differ."
)
EXCERPT = (
    "This page was built from an excerpt of the sample dataset, whose average has {} "
    "trials. The whole dataset has about ten times as many, so your results will differ."
)
EXCERPT_TRIALS = 20  # Each condition of the whole dataset has more.


def _folder(dataset):
    """Return a dataset's folder, or None, without downloading it."""
    folder = dataset.data_path(download=False, update_path=False, verbose="error")
    return folder if folder.name else None


def _phantom_notice():
    if not (folder := _folder(mne.datasets.brainstorm.bst_phantom_elekta)):
        return ABSENT
    name = folder / "kojak_all_200nAm_pp_no_chpi_no_ms_raw.fif"
    description = mne.io.read_info(name, verbose="error")["description"]
    return SIMULATED if description == "Simulated stand-in" else None


def _sample_notice():
    if not (folder := _folder(mne.datasets.sample)):
        return ABSENT
    name = folder / "MEG" / "sample" / "sample_audvis-ave.fif"
    nave = mne.read_evokeds(name, "Right Auditory", verbose="error").nave
    return EXCERPT.format(nave) if nave < EXCERPT_TRIALS else None


def _eegbci_notice():
    folder = mne.get_config(
        "MNE_DATASETS_EEGBCI_PATH", mne.get_config("MNE_DATA", "~/mne_data")
    )
    runs = Path(folder).expanduser().glob("MNE-eegbci-data/**/S026R*.edf")
    return None if {1, 2, 3, 7, 11} <= {int(run.stem[-2:]) for run in runs} else ABSENT


NOTICES = {
    "02_phantom": _phantom_notice(),
    "03_auditory": _sample_notice(),
    "09_rhythms": _eegbci_notice(),
}


def runnable_pattern():
    """Return the pattern that matches the file of each tutorial that can run."""
    skipped = "".join(f"(?!{name})" for name in NOTICES if NOTICES[name] == ABSENT)
    return rf"[/\\]{skipped}\d\d_\w+\.py$"


def _add_notice(app, page, source):
    """Put a page's notice under its title."""
    if notice := NOTICES.get(page.removeprefix("auto_tutorials/")):
        title, rest = source[0].split("===\n", 1)
        source[0] = f"{title}===\n\n.. warning:: {notice}\n{rest}"


def setup(app):
    """Register this Sphinx extension."""
    app.connect("source-read", _add_notice)
    return {"parallel_read_safe": True}
