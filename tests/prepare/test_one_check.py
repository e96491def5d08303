"""Every kind of bad input, through every entry point."""

import warnings
from dataclasses import dataclass, replace
from functools import cache

import mne
import numpy as np
import pytest
from helpers import Head, position_errors, quietly

import mne_nsources as ns
from mne_nsources.commands._main import main
from mne_nsources.simulation import make_sphere_forward

SFREQ, N_TRIALS = 500.0, 10
TIMES = np.arange(-100, 60) / SFREQ


@cache
def head():
    montage = mne.channels.make_standard_montage("biosemi32")
    info = mne.create_info(montage.ch_names, SFREQ, "eeg").set_montage(montage)
    return Head(info, make_sphere_forward(info, spacing=15))


def epochs(size=8, seed=0):
    """Return trials with one peak, or with none."""
    wave = size * head().moment * np.exp(-0.5 * ((TIMES - 0.06) / 0.015) ** 2)
    trials = np.split(head().noise(N_TRIALS * len(TIMES), seed), N_TRIALS, axis=1)
    data = trials + np.outer(head().fields[:, 0], wave)
    return mne.EpochsArray(data, head().info, tmin=TIMES[0]).set_eeg_reference()


def changed(inst, change):
    return inst.copy().apply_function(change, channel_wise=False)


def with_pulse(data):
    data[..., TIMES == 0] += 3e-6 * np.arange(32)[:, None] % 1e-5
    return data


def with_offsets(inst):
    offsets = 1e-6 * np.random.default_rng(0).standard_normal((32, 1))
    info = mne.Info({**inst.info, "highpass": 0.1})
    data = np.tile(inst.get_data(), 2)[..., :-60] + offsets
    return mne.EpochsArray(data, info, tmin=TIMES[0])


def scaled(inst, name, factor):
    inst = mne.EpochsArray(inst.get_data(), head().info, tmin=TIMES[0])
    return inst.apply_function(lambda x: factor * x, name)


# What is done to a recording, a word that the message must have, and whether it is a fault of
# a noise recording too.
FAULTS = {
    "flat": (lambda inst: scaled(inst, "C3", 0), "C3", True),
    "noisy": (lambda inst: scaled(inst, "C3", 50), "C3", True),
    "microvolts": (lambda inst: changed(inst, lambda x: 1e6 * x), "unit", True),
    "rectified": (lambda inst: changed(inst, np.abs), "rectified", True),
    "envelope": (
        lambda inst: inst.copy().apply_hilbert(envelope=True).apply_baseline(),
        "envelope",
        False,
    ),
    "offsets": (with_offsets, "offsets", True),
    "stimulus": (lambda inst: changed(inst, with_pulse), "stimulus artefact", False),
    "nan": (lambda inst: scaled(inst, "C3", np.nan), "NaN", True),
}


@dataclass
class Call:
    """The arguments that all entry points take."""

    inst: mne.BaseEpochs
    noise: object
    folder: object

    def of(self, function, *args, **options):
        return function(self.inst, head().forward, *args, noise=self.noise, **options)


def in_group(call):
    people = {"first": epochs(seed=5), "second": call.inst, "third": epochs(seed=6)}
    group = ns.estimate_group(people, head().forward, verbose="error")
    return [text for text in group.warnings if "second" in text]


def as_condition(call):
    group = ns.estimate_group({"one": [epochs(seed=5), call.inst]}, head().forward)
    return group.warnings


def by_command(call, *flags):
    names = [
        str(call.folder / name) for name in ("x-epo.fif", "x-fwd.fif", "n-epo.fif")
    ]
    call.inst.save(names[0], fmt="double")
    head().forward.save(names[1])
    if call.noise != "auto":
        call.noise.save(names[2], fmt="double")
        flags += "--noise", names[2]
    main(["estimate", names[0], "--forward", names[1], *flags])


ENTRY_POINTS = {
    "estimate": lambda call: call.of(ns.estimate),
    "estimate, in a list": lambda call: replace(call, inst=[epochs(), call.inst]).of(
        ns.estimate
    ),
    "estimate, in a band": lambda call: call.of(ns.estimate, fmin=20, fmax=60),
    "estimate_epochs": lambda call: call.of(ns.estimate_epochs, method="rmt"),
    "estimate_windows": lambda call: call.of(ns.estimate_windows, duration=0.1),
    "compare": lambda call: call.of(ns.compare, methods=["rmt"]),
    "fit_dipoles": lambda call: call.of(ns.fit_dipoles, None, n_dipoles=1),
    "estimate_group": in_group,
    "estimate_group, a condition": as_condition,
    "the command": by_command,
    "the command, each": lambda call: by_command(call, "--each", "--method", "rmt"),
}
WITH_NOISE = [name for name in ENTRY_POINTS if "group" not in name]


def said(entry, call, capsys):
    """Return all that an entry point warns of, prints or refuses with."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ns.SourceCountWarning)
        try:
            returned = ENTRY_POINTS[entry](call)
        except ValueError as error:
            return str(error)
    texts = [str(one.message) for one in caught] + list(capsys.readouterr())
    return " ".join(returned if entry == "estimate_group" else texts)


def test_no_entry_point_is_missing():
    counting = {n for n in ns.__all__ if n.startswith(("estimate", "compare", "fit_"))}
    # A study is read from disk, and counted by estimate and estimate_group.
    assert counting - set(ENTRY_POINTS) == {"estimate_bids"}


@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_a_clean_recording_is_not_accused(entry, tmp_path, capsys):
    noise = epochs(0, 1) if entry in WITH_NOISE else "auto"
    text = said(entry, Call(epochs(), noise, tmp_path), capsys)
    assert not [word for _, word, _ in FAULTS.values() if word in text]


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_a_fault_of_the_data_is_named(entry, fault, tmp_path, capsys):
    spoil, word, _ = FAULTS[fault]
    assert word in said(entry, Call(spoil(epochs()), "auto", tmp_path), capsys)


@pytest.mark.parametrize("fault", [name for name, one in FAULTS.items() if one[2]])
@pytest.mark.parametrize("entry", WITH_NOISE)
def test_a_fault_of_the_noise_recording_is_named(entry, fault, tmp_path, capsys):
    spoil, word, _ = FAULTS[fault]
    assert word in said(entry, Call(epochs(), spoil(epochs(0, 1)), tmp_path), capsys)


def minutes(seed=0):
    """Return a recording with one rhythm and one without, both with the same large artefact."""
    rng, n_times = np.random.default_rng(seed), round(30 * SFREQ)
    pattern = np.exp(-np.arange(32) / 3.0) + np.exp(np.arange(-31, 1) / 3.0)
    pair = [
        head().noise(n_times, seed + k)
        + 2e-6 * np.outer(pattern, rng.standard_normal(n_times))
        for k in (1, 2)
    ]
    wave = mne.filter.filter_data(rng.standard_normal(n_times), SFREQ, 8, 12)
    pair[0] += 4 * head().moment * np.outer(head().fields[:, 0], wave)
    return [mne.io.RawArray(data, head().info) for data in pair], pattern


def interpolate(raw, _, names=("T7", "F4")):
    raw.info["bads"] = list(names)
    raw.interpolate_bads(origin=(0, 0, 0.04))


def remove_by_ica(raw, pattern):
    data = raw.get_data()
    weights = np.linalg.solve(np.cov(data), pattern)
    raw[:, :] = data - np.outer(pattern, weights @ data) / (weights @ pattern)


def remove_by_ssp(raw, pattern):
    data = {"nrow": 1, "ncol": 32, "row_names": None, "col_names": raw.ch_names}
    raw.add_proj(mne.Projection(data=data | {"data": pattern[None]})).apply_proj()


def switch_off(raw, _):
    raw.apply_function(lambda x: 0 * x, "C3")


@pytest.mark.parametrize(
    "change", [interpolate, remove_by_ica, remove_by_ssp, switch_off]
)
@pytest.mark.parametrize("which", [[0], [1], [0, 1]], ids=["data", "noise", "both"])
def test_recordings_are_compared_in_what_both_have(change, which):
    (raw, rest), pattern = pair = minutes()
    for k in which:
        change(pair[0][k], pattern)
    result = quietly(raw, head().forward, noise=rest, fmin=8, fmax=12)
    assert result.n_sources == 1 and position_errors(result.positions)[0] < 0.01


@pytest.mark.parametrize("factor", [0.1, 6])
def test_a_change_of_power_in_one_channel_is_no_source(factor):
    (raw, rest), _ = minutes()
    rest.apply_function(lambda x: factor * x, "P4")
    result = quietly(raw, head().forward, noise=rest, fmin=8, fmax=12)
    assert result.n_sources == 1 and "P4" in " ".join(result.warnings)


def test_a_change_of_power_in_one_magnetometer_is_no_source(opm):
    raw, rest = opm.noise_raw(20000, 1), opm.noise_raw(20000, 2)
    raw.apply_function(lambda x: 4 * x, [17])
    result = quietly(raw, opm.forward, noise=rest, fmin=8, fmax=12)
    assert result.n_sources == 0 and raw.ch_names[17] in result.warnings[0]


def test_offsets_under_a_stated_highpass_are_subtracted():
    noise = head().noise(2500) + 1e-6 * np.random.default_rng(0).standard_normal(
        (32, 1)
    )
    raw = mne.io.RawArray(noise, mne.Info({**head().info, "highpass": 0.1}))
    result = quietly(raw, head().forward, head().cov)
    assert result.n_sources == 0 and "high-pass of 0.1 Hz" in result.warnings[0]


def test_a_reference_that_leaves_one_sign_is_no_envelope():
    clean = epochs().apply_baseline()
    lowest = clean.ch_names[head().fields[:, 0].argmin()]
    result = ns.estimate(
        clean.set_eeg_reference([lowest]).drop_channels(lowest), head().forward
    )
    assert result.n_sources == 1


def test_a_far_stronger_source_than_the_noise_recording_is_no_other_unit(opm):
    evoked, noise = opm.evoked(noise=1e-3).crop(0), opm.noise_raw(2000)
    noise.apply_function(lambda x: 1e-3 * x)
    assert quietly(evoked, opm.forward, noise=noise).n_sources == 2
    with pytest.raises(ValueError, match="another unit"):
        quietly(evoked, opm.forward, noise=noise.apply_function(lambda x: 1e-3 * x))


def test_a_person_in_another_unit_is_left_out_of_the_mean():
    people = {f"p{k}": epochs(seed=k).average() for k in range(4)}
    people["p2"].data *= 1e3
    group = ns.estimate_group(people, head().forward, verbose="error")
    assert group.subjects == ["p0", "p1", "p3"] and "unit" in group.failures["p2"]


@pytest.mark.parametrize("kind", ["seeg", "ecog", "dbs"])
def test_reg_applies_to_intracranial_contacts(kind):
    info = mne.create_info(head().info.ch_names, SFREQ, kind)
    evoked = mne.EvokedArray(epochs().average().data, info, TIMES[0])
    plain, loaded = (
        quietly(evoked, None, head().cov, method="pca", reg=reg).eigenvalues[0]
        for reg in (None, {kind: 1.0})
    )
    assert loaded == pytest.approx(plain / 2, rel=0.1)


def test_lazy_epochs_are_counted_in_parallel(tmp_path):
    epochs().save(tmp_path / "x-epo.fif")
    lazy = mne.read_epochs(tmp_path / "x-epo.fif", preload=False)
    options = {"forward": head().forward, "n_jobs": 2, "verbose": "error"}
    people = {"a": epochs(seed=5), "b": lazy}
    assert ns.estimate_group(people, **options).subjects == ["a", "b"]
    assert ns.estimate_windows(lazy, duration=0.05, noise=lazy, **options).counts.any()
    assert ns.estimate_epochs(lazy, **options).counts.all() and not lazy.preload


def test_a_list_is_refused_before_its_first_count(monkeypatch):
    monkeypatch.setattr(ns.DipoleTest, "_count", None)
    good, bad = epochs().average(), scaled(epochs(), "C3", np.nan).average()
    with pytest.raises(ValueError, match="NaN or infinity in C3"):
        ns.estimate([good, bad], head().forward)


@pytest.mark.parametrize("radius", [0.03, 0.07])
def test_a_source_at_the_edge_of_the_source_space_is_named(opm, radius):
    forward = make_sphere_forward(opm.info, spacing=8, radius=radius)
    result = quietly(opm.evoked(1), forward, opm.cov)
    assert ("edge of the source space" in " ".join(result.warnings)) == (radius < 0.05)


@pytest.mark.parametrize("spacing", [15, 18])
def test_a_source_that_a_coarse_grid_splits_gets_a_warning(spacing):
    (raw, rest), _ = minutes()
    forward = make_sphere_forward(head().info, spacing=spacing)
    result = quietly(raw, forward, noise=rest, fmin=8, fmax=12)
    warned = "locations are 18 mm apart" in " ".join(result.warnings)
    assert warned == (result.n_sources > 1) and (spacing == 18 or not warned)


@pytest.mark.parametrize("spacing", [3.5, 10.0])
def test_a_grid_that_serves_the_scalp_is_coarse_among_depth_electrodes(spacing):
    rng, place = np.random.default_rng(0), np.array([[-0.046, -0.007, 0.052]])
    entries = [[-0.066, y, z] for y in (-0.022, -0.002, 0.018) for z in (0.044, 0.062)]
    contacts = np.vstack([e + np.outer(np.arange(10), [0.0035, 0, 0]) for e in entries])
    names = [f"A{k}" for k in range(len(contacts))]
    montage = mne.channels.make_dig_montage(
        dict(zip(names, contacts, strict=True)), coord_frame="head"
    )
    info = mne.create_info(names, SFREQ, "eeg").set_montage(montage)

    def potentials(places):
        offsets = contacts[:, None] - places
        fields = offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3
        return fields.reshape(len(contacts), -1) / (4 * np.pi * 0.33)

    src = mne.setup_volume_source_space(pos=spacing, sphere=(-0.04, 0, 0.05, 0.028))
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.1)
    forward = mne.make_forward_solution(info, None, src, sphere)
    forward["sol"]["data"] = potentials(forward["source_rr"])
    wave = 20e-9 * np.exp(-0.5 * ((TIMES - 0.06) / 0.015) ** 2)
    data = np.outer(potentials(place)[:, 1], wave) + rng.normal(
        0, 3e-6, (60, len(TIMES))
    )
    result = quietly(mne.EvokedArray(data, info, TIMES[0]), forward)
    assert ("is coarse" in " ".join(result.warnings)) == (spacing == 10)
    assert spacing == 10 or position_errors(result.positions, place)[0] < 0.004
