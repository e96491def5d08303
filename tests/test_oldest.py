"""The main paths, with no optional package. CI also runs these on the oldest versions."""

import json

import mne
import numpy as np
import pytest
from helpers import position_errors

from mne_nsources import (
    compare,
    estimate,
    estimate_group,
    estimate_windows,
    read_source_count,
)
from mne_nsources.commands._main import main
from mne_nsources.results._tables import plain_columns


def test_counts_of_every_kind(eeg, tmp_path):
    evoked = eeg.evoked()
    result = estimate(evoked, eeg.forward, eeg.cov)
    result.save(tmp_path / "x-nsources.h5")
    assert (
        position_errors(read_source_count(tmp_path / "x-nsources.h5").positions).max()
        < 0.005
    )
    assert len(result.plot_overview(show=False).axes) > 3
    assert compare(evoked, eeg.forward, eeg.cov, ["rmt", "mdl"]).counts == {
        "rmt": 2,
        "mdl": 2,
    }
    assert estimate_windows(evoked, None, eeg.cov, duration=0.1).counts.tolist() == [
        2,
        2,
    ]
    assert (
        estimate(eeg.epochs(), eeg.forward, fmin=8, fmax=18, verbose="error").n_sources
        > 0
    )
    people = {k: eeg.evoked(seed=k).crop(-0.05, 0.1) for k in range(3)}
    assert estimate_group(people, eeg.forward, verbose="error").n_sources == 2


# MNE's use of pandas.
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_each_on_lazily_read_epochs_with_metadata(eeg, tmp_path, capsys):
    rows = [{"rt": k / 2, "hand": "left"} for k in range(10)]
    try:
        import pandas

        metadata = pandas.DataFrame(rows)
    except ImportError:
        metadata = rows
    assert plain_columns(rows) == plain_columns(metadata)
    eeg.epochs(metadata=metadata).save(tmp_path / "x-epo.fif")
    out = tmp_path / "x-nsources.h5"
    assert (
        main(
            [
                "estimate",
                str(tmp_path / "x-epo.fif"),
                "--each",
                "--json",
                "--out",
                str(out),
            ]
        )
        == 0
    )
    assert len(json.loads(capsys.readouterr().out)["counts"]) == 10
    np.testing.assert_array_equal(
        read_source_count(out).metadata["rt"], np.arange(10) / 2
    )
    assert mne.read_epochs(tmp_path / "x-epo.fif", verbose="error").metadata is not None
