"""FieldTrip's and EEGLAB's files, and Excel's tables, are read as their own fields state."""

import mne
import numpy as np
import pytest
from helpers import quietly
from scipy.io import savemat
from test_estimate_group import TIMES, cap, person

from mne_nsources import make_template_forward
from mne_nsources.commands._main import main
from mne_nsources.prepare._forward import head_shift, moved_sensors
from mne_nsources.study._load import read_montage, read_recordings

VOLTS = 5e-6 * np.random.default_rng(0).standard_normal((12, 32, len(TIMES)))
NAMES = np.array(cap().ch_names, object)


def cells(items):
    found = np.empty(len(items), object)
    for k, item in enumerate(items):
        found[k] = item
    return found


def fieldtrip(tmp_path, *arguments, **fields):
    savemat(tmp_path / "x.mat", {"data": {"label": NAMES} | fields})
    return read_recordings(tmp_path / "x.mat", *arguments)[0]


@pytest.mark.parametrize(
    ("fields", "kind"),
    [
        ({"trial": VOLTS, "time": TIMES, "dimord": "rpt_chan_time"}, mne.BaseEpochs),
        ({"trial": cells(VOLTS), "time": cells([TIMES] * 12)}, mne.BaseEpochs),
        (
            {"trial": cells(VOLTS[:1]), "time": cells([TIMES]), "fsample": 100.0},
            mne.Evoked,
        ),
    ],
    ids=["keeptrials", "no fsample", "an average as one trial"],
)
def test_fieldtrips_forms_keep_their_data_and_times(tmp_path, fields, kind):
    inst = fieldtrip(tmp_path, **fields)
    assert isinstance(inst, kind) and inst.info["sfreq"] == 100
    np.testing.assert_allclose(inst.times, TIMES, atol=1e-12)
    np.testing.assert_allclose(
        inst.get_data().reshape(-1, *VOLTS.shape[1:])[0], VOLTS[0]
    )


@pytest.mark.parametrize(
    ("part", "unit", "factor"),
    [
        ("hdr", "mV", 1e3),
        ("elec", "mV", 1e3),
        ("hdr", "nV", 1e9),
        ("elec", "V", 1e6),
        ("elec", "V", 1),
    ],
)
def test_fieldtrips_units(tmp_path, part, unit, factor):
    described = {part: {"label": NAMES, "chanunit": cells([unit] * 32)}}
    evoked = fieldtrip(tmp_path, avg=factor * VOLTS[0], time=TIMES, **described)
    np.testing.assert_allclose(evoked.data, VOLTS[0])


def test_millivolts_that_are_not_stated_are_named(tmp_path):
    with pytest.warns(UserWarning, match="taken for millivolts"):
        evoked = fieldtrip(tmp_path, avg=1e3 * VOLTS[0], time=TIMES)
    np.testing.assert_allclose(evoked.data, VOLTS[0])


def test_the_condition_is_the_column_that_can_be_one(tmp_path):
    reactions, codes, right = (
        300 + 7 * np.arange(12),
        np.arange(12) % 3,
        np.arange(12) < 9,
    )
    trials = {"trial": VOLTS, "time": TIMES}
    epochs = fieldtrip(tmp_path, "0", **trials, trialinfo=np.c_[reactions, codes])
    np.testing.assert_allclose(epochs.get_data(), VOLTS[::3])
    trials["trialinfo"] = np.c_[reactions, codes, right]
    assert len(fieldtrip(tmp_path, **trials)) == 12
    with pytest.raises(ValueError, match="columns 2, 3 .* with --trialinfo-column"):
        fieldtrip(tmp_path, "1", **trials)
    assert len(fieldtrip(tmp_path, "1", None, 3, **trials)) == 9


@pytest.mark.parametrize(
    ("name", "n_meg", "n_references", "sfreq"),
    [
        ("ctf_trials", 271, 24, 1200),
        ("bti_raw", 145, 11, 508.63),
        ("neuromag_average", 303, 0, 300.31),
    ],
)
def test_fieldtrips_own_files(data_folder, name, n_meg, n_references, sfreq):
    from pymatreader import read_mat

    path = data_folder / "files" / f"{name}.mat"
    (inst,), struct = read_recordings(path), read_mat(path)["data"]
    types = inst.get_channel_types()
    assert types.count("mag") + types.count("grad") == n_meg
    assert types.count("ref_meg") == n_references
    assert inst.info["sfreq"] == pytest.approx(sfreq, abs=0.01)
    np.testing.assert_allclose(inst.times, np.atleast_2d(struct["time"])[0], atol=1e-9)
    meg = np.isin(types, ["mag", "grad"])
    stored = np.array(struct.get("avg", struct.get("trial")))
    np.testing.assert_allclose(inst.get_data()[..., meg, :], stored[..., meg, :])


def test_sensors_in_head_coordinates_are_those_of_their_helmet(data_folder):
    (evoked,) = read_recordings(data_folder / "files" / "neuromag_average.mat")
    sample = mne.io.read_info(
        data_folder / "MNE-sample-data/MEG/sample/sample_audvis-ave.fif"
    )
    assert not moved_sensors(evoked.info, sample)[0] and not head_shift(
        evoked.info, sample
    )
    # They are the sample's own, so each must lie and face as that does in the head.
    turn, shift = np.split(sample["dev_head_t"]["trans"][:3], [3], axis=1)
    for ours in evoked.copy().pick("grad").info["chs"]:
        theirs = sample["chs"][sample.ch_names.index(ours["ch_name"])]["loc"]
        np.testing.assert_allclose(
            ours["loc"][:3], turn @ theirs[:3] + shift[:, 0], atol=1e-3
        )
        np.testing.assert_allclose(ours["loc"][3:6], turn @ theirs[3:6], atol=0.01)
    evoked.info["chs"][0]["loc"][:3] += 0.02
    assert moved_sensors(evoked.info, sample)[0] == [evoked.ch_names[0]]


def eeglab(tmp_path, data, events):
    """Write and read trials, each with a list of events: a type and a time in ms."""
    rows = [
        (kind, k * len(TIMES) + 1 + (ms / 1e3 - TIMES[0]) * 100)
        for k, own in enumerate(events)
        for kind, ms in own
    ]
    content = {
        "data": 1e6 * data.transpose(1, 2, 0).squeeze(),
        "nbchan": 32.0,
        "pnts": float(len(TIMES)),
        "trials": float(len(data)),
        "srate": 100.0,
        "xmin": TIMES[0],
        "xmax": TIMES[-1],
        "chanlocs": np.rec.fromarrays([NAMES], names="labels"),
        "event": np.array(rows, [("type", object), ("latency", object)]),
        "epoch": np.array(
            [(cells([e[0] for e in own]),) for own in events], [("eventtype", object)]
        ),
    }
    savemat(tmp_path / "x.set", content, appendmat=False)
    return read_recordings(tmp_path / "x.set")[0]


def test_eeglabs_event_at_time_zero_names_the_condition(tmp_path):
    events = [
        [("fixation", -50)] * (k % 3 == 0)
        + [(("std", "dev")[k % 2], 0)]
        + [("rt", 280)] * (k > 1)
        for k in range(12)
    ]
    epochs = eeglab(tmp_path, VOLTS, events)
    assert list(epochs.event_id) == ["std", "dev"]
    np.testing.assert_allclose(epochs["dev"].get_data(), VOLTS[1::2])


def test_eeglabs_average_keeps_its_times(tmp_path):
    evoked = eeglab(tmp_path, VOLTS[:1], [[("tone", 0)]])
    np.testing.assert_allclose(evoked.times, TIMES, atol=1e-12)
    np.testing.assert_allclose(evoked.data, VOLTS[0])


def test_eeglabs_own_file_has_channels_with_no_position(data_folder):
    (raw,) = read_recordings(data_folder / "files" / "biosemi_raw.set")
    assert (raw.info["nchan"], raw.info["sfreq"], raw.n_times) == (271, 1024, 256)
    with pytest.warns(Warning, match="no position, and were left out: EXG1"):
        forward = make_template_forward(raw.pick(range(0, 271, 8)).info, spacing=25)
    assert forward.ch_names == raw.ch_names[:32]
    result = quietly(raw, forward)
    assert "no baseline to check it with" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("name", "header", "encoding"),
    [
        ("cap.txt", "Name\tX\tY\tZ\tQuality", "utf-16"),
        ("cap.csv", "name;x;y;z;Qualität", "cp1252"),
        ("cap.csv", "name,x (mm),y [mm],z_mm,note", "utf-8-sig"),
    ],
)
def test_a_montage_as_excel_saves_it(tmp_path, name, header, encoding):
    places, comma = cap().get_montage().get_positions()["ch_pos"], header[4]
    rows = [
        comma.join([n, *(f"{1e3 * x:.3f}" for x in p), ""]) for n, p in places.items()
    ]
    (tmp_path / name).write_text("\n".join([header, *rows]), encoding)
    found = read_montage(tmp_path / name).get_positions()["ch_pos"]
    assert list(found) == list(places)
    np.testing.assert_allclose(list(found.values()), list(places.values()), atol=1e-6)


@pytest.mark.parametrize(
    ("change", "flags", "remedy"),
    [
        (
            lambda e: e.crop(0),
            ["--fwd", "template"],
            "Give --cov, or data with a baseline",
        ),
        (lambda e: e.set_montage(None), ["--fwd", "template"], "Give --montage"),
        (lambda e: e, ["--method", "dipoles"], "Give --forward, or use --method rmt"),
        (
            lambda e: e,
            ["--fwd", "template", "--max-sources", "20"],
            "Lower --max-sources.",
        ),
    ],
)
def test_a_commands_remedy_is_a_flag(tmp_path, capsys, change, flags, remedy):
    change(person(0)[0]).save(tmp_path / "tmin.x-ave.fif")
    assert main(["estimate", str(tmp_path / "tmin.x-ave.fif"), *flags]) == 1
    assert remedy in capsys.readouterr().err
