"""Recordings with a known count, and the table of them.

A scenario takes a count and a random generator, and returns a `Case`. One source is a patch
up to 20 mm across, whose activity may spread over it and whose direction may turn.
"""

import zlib
from dataclasses import dataclass, replace
from functools import cache, partial

import mne
import numpy as np
from scipy.signal import hilbert

from mne_nsources.simulation import make_info, make_sphere_forward, simulate_evoked

from . import fields, heads, recordings
from .common import SEED, Case
from .heads import CAPS, SFREQ, head, true_cortex

TIMES = np.arange(-48, 97) / SFREQ
PEAKS, WIDTHS = (0.07, 0.35), (0.012, 0.035)  # In seconds.
PATCH_RADII = 0.003, 0.010
LEAST_DISTANCE = 0.035
BLINKERS = "02", "03", "26", "fist"
LATERAL = 0.03  # The least distance of a bilateral pair from the midline.
# The weakest source's size, in times the noise along its own field and time course.
SIZES = {"faint": (4, 10), "weak": (10, 20), "strong": (20, 200), "huge": (200, 3000)}
SHARES_OF_SIZES = 0.1, 0.4, 0.35, 0.15
# How people differ, as an RMS: in metres, in seconds, and of a logarithm.
PLACE_SPREAD, LATENCY_SPREAD, SIZE_SPREAD = 0.008, 0.015, 0.3


def log_uniform(rng, low, high):
    """Draw a number whose logarithm is uniform."""
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def pick(rng, choices, shares=None):
    """Draw one of some objects."""
    return list(choices)[rng.choice(len(choices), p=shares)]


# --- Time courses, as functions of the time from their peak in units of their width


def peak(x, rebound=0.4):
    """Return a Gaussian peak, and an opposite one after it."""
    return np.exp(-(x**2) / 2) - rebound * np.exp(-((x - 2.5) ** 2) / 2)


def _burst(x):
    return np.cos(1.5 * x) * np.exp(-((x - 2) ** 2) / 18)


def _slow_decay(x):
    rise = np.maximum(x + 1.5, 0)
    return np.exp(-rise / 4) - np.exp(-rise)


def _plateau(x):
    return np.tanh(x + 1) - np.tanh(x - 6)


def _course(kind, rng):
    """Return a new time course as a function of time, and its width."""
    latency, width = rng.uniform(*PEAKS), rng.uniform(*WIDTHS)
    if (
        kind == "real"
    ):  # The first principal component of a response, which fills the window.
        evoked = pick(rng, recordings.plain_responses()).evoked
        real = np.linalg.svd(evoked.data - evoked.data.mean(axis=0), False)[2][0]
        delay = rng.uniform(0, 0.07)
        rising = real * np.clip(evoked.times / 0.03, 0, 1)
        return lambda times: np.interp(times - delay, evoked.times, rising), width
    shape = partial(peak, rebound=rng.uniform(0, 0.7))
    if kind == "varied":
        shape = pick(rng, (_burst, _slow_decay, _plateau))
    if kind == "together":
        latency = rng.normal(0.15, 0.01)
    return lambda times: shape((times - latency) / width) * (times > 0), width


def _delayed(course, delay):
    return lambda times: course(times - delay)


# --- Sources, as functions from a time course and its width to a signal at the sensors


def draw_vertices(model, count, pairs, rng, apart=LEAST_DISTANCE):
    """Draw visible vertices that lie well apart; the first ones are so many mirrored ``pairs``."""
    points, _, mni = true_cortex()
    allowed, chosen = model.visible.copy(), []
    for k in range(count):
        options = np.flatnonzero(allowed)
        if k < 2 * pairs and k % 2 == 0:
            options = options[np.abs(mni[options, 0]) > LATERAL]
        elif k < 2 * pairs:
            image = mni[chosen[-1]] * [-1, 1, 1]
            options = options[[np.sum((mni[options] - image) ** 2, axis=1).argmin()]]
        chosen.append(rng.choice(options))
        allowed &= np.linalg.norm(points - points[chosen[-1]], axis=1) > apart
    return chosen


def _patch_of(vertex, radius):
    points = true_cortex()[0]
    return np.flatnonzero(np.linalg.norm(points - points[vertex], axis=1) < radius)


def patch_field(model, vertex, rng):
    """Return the field of a patch of cortex."""
    near = _patch_of(vertex, rng.uniform(*PATCH_RADII))
    return model.normal_gain[:, near].sum(axis=1).astype(float)


def _still(field):
    return lambda course, _: np.outer(field, course(TIMES))


def _source(model, vertex, motion, rng):
    """Return a patch that is "still", that "spreads" from one point, or that "turns"."""
    if motion == "still":
        return _still(patch_field(model, vertex, rng))
    if motion == "spreads":
        near = _patch_of(vertex, rng.uniform(0.006, PATCH_RADII[1]))
        points = true_cortex()[0]
        ways = np.linalg.norm(points[near] - points[rng.choice(near)], axis=1)
        parts, lags = model.normal_gain[:, near], ways / 0.02 * rng.uniform(0.3, 2)
    else:
        first = patch_field(model, vertex, rng)
        second = model.gain[:, vertex] @ rng.standard_normal(3)
        second *= np.linalg.norm(model.whitener @ first) * rng.uniform(0.3, 1)
        second /= np.linalg.norm(model.whitener @ model.gain[:, vertex])
        parts, lags = np.c_[first, second], np.array([0, rng.uniform(0.5, 2.5)])
    return lambda course, width: parts @ course(TIMES - width * lags[:, None])


def _real_fields(count, paired, rng):
    """Draw real fields that lie apart, and the electrodes that they all have.

    Two cases in three keep to the people of one fold, so that they can be scored.
    """
    pool = fields.real_fields()
    while True:
        fold = rng.integers(3) if rng.random() < 2 / 3 else None
        some = [one for one in pool if fold in (None, fields.FOLDS[one.person])]
        for _ in range(200):
            chosen = [pick(rng, some) for _ in range(count)]
            chosen = [one.mirrored() if rng.random() < 0.5 else one for one in chosen]
            if paired:
                chosen[1] = chosen[0].mirrored()
            places = np.array([one.place for one in chosen])
            apart = np.linalg.norm(places[:, None] - places, axis=2) + np.eye(count)
            names = [n for n in chosen[0].values if all(n in f.values for f in chosen)]
            is_lateral = not paired or abs(places[0, 0]) > 0.025
            if apart.min() > LEAST_DISTANCE and len(names) >= 17 and is_lateral:
                return chosen, names


# --- Responses


def _signal(model, sources, followers, courses, least, rng, dominant=1):
    """Add up sources, of which the ``followers`` have nearly the time course of the one before."""
    total = np.zeros((len(model.noise), len(TIMES)))
    spread = 40 if rng.random() < 0.15 else 3
    for k, source in enumerate(sources):
        if k in followers:
            lag = pick(rng, (0, 0.005, 0.015), (0.2, 0.6, 0.2)) * rng.uniform(-1, 1)
            course, size = _delayed(course, lag), size * log_uniform(rng, 0.7, 1.4)  # noqa: F821
        else:
            (course, width), size = (
                _course(courses, rng),
                least * spread ** rng.random(),
            )
        total += (
            (dominant if k == 0 else 1)
            * size
            * model.at_noise_level(source(course, width))
        )
    return total


def _with_sensor_errors(signal, model, rng, lagging=0.2):
    """Give the channels gains that differ, and in a share of cases lags of up to a millisecond."""
    is_eeg = np.array(model.info.get_channel_types()) == "eeg"
    signal = signal - is_eeg[:, None] * (is_eeg @ signal / max(is_eeg.sum(), 1))
    errors = (
        np.where(is_eeg, 0.03, 0.015) * rng.random() * rng.standard_normal(len(is_eeg))
    )
    lags = (rng.random() < lagging) * rng.uniform(0, 0.001 * SFREQ, (len(is_eeg), 1))
    return (1 + errors[:, None]) * (signal - lags * np.gradient(signal, axis=1))


def _recorded(model, signal, rng, given=None, forward=None, n_trials=None):
    """Add a signal, in units of the average's noise, to trials of noise."""
    n_trials = n_trials or pick(rng, (20, 60), (0.25, 0.75))
    trials = model.trials(n_trials, len(TIMES), rng) + signal / np.sqrt(n_trials)
    epochs = mne.EpochsArray(trials, model.info, tmin=TIMES[0], baseline=(None, 0))
    given = given or pick(rng, ("cov", "epochs", "average"), (0.55, 0.3, 0.15))
    return Case(epochs, model.forward(forward)).as_given(given)


def _least_size(sizes, rng):
    return log_uniform(rng, *SIZES[sizes or pick(rng, SIZES, SHARES_OF_SIZES)])


def _draw_head(array, caps, rng):
    """Return a head, and the name of its user's forward."""
    array = pick(rng, array.split())
    if array not in ("eeg", "both"):
        return head(array), None
    person = pick(rng, heads.PEOPLE) if array == "eeg" else "01"
    forward = pick(rng, ("sphere", "template"), (0.75, 0.25))
    return head(array, person, CAPS[pick(rng, caps)]), forward


def scattered(model, rng):
    """Return a field that each channel has on its own."""
    return model.noise.std(axis=1) * rng.standard_normal(len(model.noise))


def in_the_scalp(model, rng):
    """Return the potentials of a current among the electrodes, as a muscle has."""
    places = np.array([channel["loc"][:3] for channel in model.info["chs"]])
    one = places[rng.integers(len(places))]
    near = places[np.linalg.norm(places - one, axis=1).argsort()[rng.integers(1, 5)]]
    offsets = places - one - rng.uniform(0.2, 0.5) * (near - one)
    distances = np.hypot(np.linalg.norm(offsets, axis=1), rng.uniform(0.003, 0.008))
    return offsets @ rng.standard_normal(3) / distances ** rng.uniform(2.7, 3.2)


def planted(
    count,
    rng,
    array="eeg",
    caps=(19, 32, 64, 64),
    forward=None,
    motions=("still",),
    courses="peaks",
    sizes=None,
    given=None,
    bilateral=False,
    synchronous=False,
    interference=None,
    dominant=False,
):
    """Add patches of cortex to noise. In half of the cases, two are a bilateral pair.

    Most ``bilateral`` sources come in pairs, and ``synchronous`` ones lie anywhere. A function of
    ``interference`` draws a further field, which is no source's. A ``dominant`` source is
    10 to 200 times as strong as the others.
    """
    model, usual = _draw_head(array, caps, rng)
    pairs = (
        rng.binomial(count // 2, 0.8) if bilateral else count > 1 and rng.random() < 0.5
    )
    vertices = draw_vertices(model, count, 0 if synchronous else pairs, rng)
    sources = [_source(model, v, pick(rng, motions), rng) for v in vertices]
    least = _least_size(sizes, rng)
    followers = range(1, count) if synchronous else range(1, 2 * pairs, 2)
    first = log_uniform(rng, 10, 200) if dominant else 1
    signal = _signal(
        model, sources, () if dominant else followers, courses, least, rng, first
    )
    if interference:
        pattern = _still(interference(model, rng))
        signal += _signal(model, [pattern], (), "varied", 3 * least, rng)
    signal = _with_sensor_errors(signal, model, rng)
    forward = pick(rng, forward.split()) if forward else usual
    case = _recorded(model, signal, rng, given, forward)
    around_the_peak = {"tmin": rng.uniform(0.11, 0.14), "tmax": rng.uniform(0.16, 0.19)}
    options = around_the_peak if courses == "together" else {}
    return replace(case, options=options, positions=true_cortex()[0][vertices])


def real(
    count, rng, sizes=None, courses="peaks", paired=False, given=None, lagging=0.2
):
    """Add the fields of real brains to real noise; two may be a field and its mirror image."""
    chosen, names = _real_fields(count, paired, rng)
    if len(names) == 64 and rng.random() < 0.25:
        names = CAPS[pick(rng, (19, 32))]
    model = head("eeg", pick(rng, heads.PEOPLE), tuple(sorted(names)))
    sources = [_still(one.at(model.info.ch_names)) for one in chosen]
    signal = _signal(
        model, sources, [1] * paired, courses, _least_size(sizes, rng), rng
    )
    forward = pick(rng, ("sphere", "template"), (0.8, 0.2))
    case = _recorded(
        model, _with_sensor_errors(signal, model, rng, lagging), rng, given, forward
    )
    return replace(
        case,
        positions=np.array([one.place for one in chosen]),
        folds=frozenset(fields.FOLDS[one.person] for one in chosen),
    )


def exact(count, rng):
    """Simulate dipoles in the very head that is fitted, in white noise, as the package does."""
    info, forward, truth = _exact_head(
        pick(rng, ("eeg", "opm", "neuromag"), (0.4, 0.4, 0.2))
    )
    made = simulate_evoked(
        truth,
        info,
        count,
        snr_db=rng.uniform(-8, 30),
        correlation=pick(rng, (0.1, 0.5, 0.9, 1.0)),
        n_times=50,
        min_distance=0.04,
        rng=rng,
    )
    options = {"tmin": 0.02, "tmax": 0.02} if rng.random() < 0.15 else {}
    return Case(made.evoked, forward, made.noise_cov, options, made.positions)


def _exact_sources(array, count, rng, neighbours=False):
    """Return an exact head's info and forward, and the unit fields and the places of dipoles."""
    info, forward, truth = _exact_head(pick(rng, array.split()))
    places, gain = (
        truth["source_rr"],
        truth["sol"]["data"].reshape(info["nchan"], -1, 3),
    )
    gain = gain / np.sqrt(mne.make_ad_hoc_cov(info).data)[:, None, None]
    sizes = np.linalg.norm(gain, axis=(0, 2))
    allowed, chosen = sizes > np.median(sizes), []
    for k in range(count):
        options = np.flatnonzero(allowed)
        if neighbours and k == 1:
            options = np.linalg.norm(places - places[chosen[0]], axis=1).argsort()[1:7]
        chosen.append(rng.choice(options))
        allowed &= np.linalg.norm(places - places[chosen[-1]], axis=1) > 0.04
    maps = np.einsum("cki,ki->ck", gain[:, chosen], rng.standard_normal((count, 3)))
    return info, forward, maps / maps.std(axis=0), places[chosen]


def clean(
    count,
    rng,
    array="eeg eeg opm opm neuromag",
    interference=False,
    neighbours=False,
    dominant=0.2,
    turns=False,
    filtered=0.3,
    noise=1.0,
):
    """Add plain peaks or lasting waves to white noise in an exact head, and maybe low-pass all."""
    info, forward, maps, places = _exact_sources(array, count, rng, neighbours)
    times = np.arange(-150, 150) / 1e3
    waves = np.sin(2 * np.pi * rng.permutation(np.arange(8, 48, 5))[:, None] * times)
    if rng.random() < 0.25:
        waves = peak(
            (times - rng.permutation(np.arange(30, 140, 18))[:, None] / 1e3) / 0.008, 0
        )
    sizes = log_uniform(rng, 0.3, 3) * rng.uniform(0.4, 1, count)
    sizes[:1] *= log_uniform(rng, 1, 100) if rng.random() < dominant else 1
    rows = np.arange(count) * (neighbours or rng.random() < 0.85)
    signal = maps * sizes @ waves[rows]
    if turns:
        nearest = np.linalg.norm(forward["source_rr"] - places[0], axis=1).argmin()
        second = forward["sol"]["data"][
            :, 3 * nearest : 3 * nearest + 3
        ] @ rng.standard_normal(3)
        signal += (
            np.outer(second / second.std(), waves[-2]) * sizes[0] * rng.uniform(0.4, 1)
        )
    if interference:
        signal += np.outer(
            rng.normal(0, log_uniform(rng, 0.5, 5), len(maps)), waves[-1]
        )
    data, cov = (
        signal * (times > 0) + noise * rng.standard_normal(signal.shape),
        mne.make_ad_hoc_cov(info),
    )
    evoked = mne.EvokedArray(np.sqrt(cov.data)[:, None] * data, info, times[0])
    if rng.random() < filtered:
        evoked.filter(None, 50, method="iir")
    return Case(evoked, forward, cov, positions=places)


def noiseless(count, rng):
    """Leave out the noise, or nearly, as a first simulation does."""
    noise = pick(rng, (0, log_uniform(rng, 1e-5, 0.1)), (0.3, 0.7))
    case = clean(count, rng, "eeg opm opm neuromag", noise=noise)
    if rng.random() < 0.2:
        case.inst.crop(0)
    return case


def strong_patches(count, rng):
    """Add patches of up to 20 mm to white MEG noise, in a sphere that lies up to 8 mm off."""
    info, forward, _, centres = _exact_sources("opm neuromag neuromag", count, rng)
    places = np.repeat(centres, 20, axis=0) + rng.uniform(
        -0.007, 0.007, (20 * count, 3)
    )
    moments = np.repeat(rng.standard_normal((count, 3)), 20, axis=0)
    moments /= np.linalg.norm(moments, axis=1, keepdims=True)
    sphere = mne.make_sphere_model(rng.uniform(-0.005, 0.005, 3) + [0, 0, 0.04], None)
    src = mne.setup_volume_source_space(pos={"rr": places, "nn": moments})
    gain = mne.make_forward_solution(info, None, src, sphere)["sol"]["data"]
    cov = mne.make_ad_hoc_cov(info)
    maps = np.einsum("cki,ki->ck", gain.reshape(len(gain), -1, 3), moments)
    maps = maps.reshape(len(gain), count, 20).sum(axis=2) / np.sqrt(cov.data)[:, None]
    times = np.arange(-150, 150) / 1e3
    waves = np.sin(
        2 * np.pi * rng.permutation(np.arange(8, 48, 5))[:count, None] * times
    )
    sizes = log_uniform(rng, 1, 15) * rng.uniform(0.4, 1, count)
    data = maps / maps.std(axis=0) * sizes @ waves * (times > 0)
    data += rng.standard_normal(data.shape)
    evoked = mne.EvokedArray(np.sqrt(cov.data)[:, None] * data, info, times[0])
    return Case(evoked, forward, cov, positions=centres)


def steady_waves(count, rng):
    """Add sine waves to white noise in an exact head, in a Raw or an average of some seconds."""
    info, forward, maps, places = _exact_sources("eeg opm", count, rng)
    times = np.arange(-500, rng.uniform(1500, 3000)) / 1e3
    waves = np.sin(2 * np.pi * rng.uniform(4, 30, (count, 1)) * times) * (times > 0)
    data = maps * log_uniform(rng, 0.2, 3) * rng.uniform(0.5, 1, count) @ waves
    cov = mne.make_ad_hoc_cov(info)
    data = np.sqrt(cov.data)[:, None] * (data + rng.standard_normal(data.shape))
    raw = mne.io.RawArray(data[:, times > 0], info)
    inst = raw if rng.random() < 0.8 else mne.EvokedArray(data, info, times[0])
    return Case(inst, forward, cov, positions=places)


def clean_rhythms(count, rng):
    """Add rhythms near 10 Hz to ten seconds of white noise in an exact head."""
    info, forward, maps, places = _exact_sources("eeg eeg opm", count, rng)
    info = mne.EvokedArray(maps[:, [0] * 25], info).resample(SFREQ).info
    task, rest = rng.standard_normal((2, len(maps), round(10 * SFREQ)))
    waves = _narrow(rng.standard_normal((count, task.shape[1])), (9, 12))
    task += (
        maps
        * log_uniform(rng, 0.08, 0.6)
        * rng.uniform(0.6, 1, count)
        @ waves
        / waves.std()
    )
    scales = np.sqrt(mne.make_ad_hoc_cov(info).data)[:, None]
    task, rest = (mne.io.RawArray(scales * data, info) for data in (task, rest))
    return Case(task, forward, None, {"noise": rest, "fmin": 8, "fmax": 13}, places)


@cache
def _exact_head(array):
    """Return an info, its forward and the truth's; ``array`` may join two arrays by a plus."""
    infos = map(make_info, array.split("+"))
    first, *others = (mne.EvokedArray(np.zeros((i["nchan"], 1)), i) for i in infos)
    info = first.add_channels(others, force_update_info=True).info
    return info, *(make_sphere_forward(info, spacing=mm) for mm in (10.0, 13.3))


@cache
def _phantom_forward(spacing, shift_mm):
    info = recordings.averages("phantom")[0][0].info.copy()
    info["dev_head_t"]["trans"][:3, 3] += shift_mm * 1e-3 * np.array([2, -2, 1]) / 3
    return make_sphere_forward(info, spacing=spacing, origin=(0, 0, 0))


def phantom(count, rng, window=(0.0, 0.16), spacing=5.0, shift_mm=0.0, diagonal=False):
    """Add real single-dipole averages with delays of up to 50 ms, after Giri et al.

    The dipoles lie in four rows, and two rows are a fold. Half of the cases keep to one fold.
    """
    evokeds, cov = recordings.averages("phantom")
    folds = np.repeat([0, 1, 1, 0], 4)
    allowed = folds == rng.integers(2) if rng.random() < 0.5 else folds >= 0
    chosen = rng.permutation(np.flatnonzero(allowed))[: count or rng.integers(1, 6)]
    parts = [evokeds[k] for k in chosen]
    if count:
        starts = 50 - np.r_[0, rng.integers(0, 51, count - 1)]
        data = sum(e.data[:, k : k + 341] for e, k in zip(parts, starts, strict=True))
    else:
        data, window = sum(part.data[:, :81] for part in parts), (0.0, 0.04)
    evoked = mne.EvokedArray(data, parts[0].info, tmin=-0.04)
    evoked.nave = 1 / sum(1 / part.nave for part in parts)
    numbers = [int(part.comment) - 1 for part in parts[:count]]
    return Case(
        evoked,
        _phantom_forward(spacing, shift_mm),
        cov.copy().as_diag() if diagonal else cov,
        {"tmin": window[0], "tmax": window[1]},
        mne.dipole.get_phantom_dipoles("vectorview")[0][numbers],
        frozenset(folds[chosen].tolist()),
    )


def events(
    firing, rng, array="eeg", size=15, jitter=0.0, spread=1.0, apart=LEAST_DISTANCE
):
    """Return Epochs in which focus k fires where ``firing[:, k]``, at a ``size`` times the noise.

    Each peak is moved by up to ``jitter`` seconds either way, and the largest amplitude
    is ``spread`` times the least.
    """
    model = head(array)
    trials = model.trials(len(firing), len(TIMES), rng)
    vertices = draw_vertices(model, firing.shape[1], 0, rng, apart)
    sizes = np.broadcast_to(size, len(vertices))
    for vertex, fires, size in zip(vertices, firing.T, sizes, strict=True):
        field, (course, _) = patch_field(model, vertex, rng), _course("peaks", rng)
        signal = np.outer(field, course(TIMES))
        unit = size * np.abs(model.at_noise_level(signal)).max() / np.abs(signal).max()
        for k in np.flatnonzero(fires):
            shifted = course(TIMES - rng.uniform(-jitter, jitter))
            trials[k] += (
                unit * spread ** rng.uniform(-0.5, 0.5) * np.outer(field, shifted)
            )
    epochs = mne.EpochsArray(trials, model.info, tmin=TIMES[0], baseline=(None, 0))
    return Case(epochs, model.forward(), positions=true_cortex()[0][vertices])


def single_trial(count, rng):
    """Count one event, with the covariance of many."""
    case = events(
        np.eye(40, 1, dtype=bool).repeat(count, 1), rng, size=log_uniform(rng, 10, 40)
    )
    return replace(case.as_given("cov"), inst=case.inst[0].average())


# --- Rhythms


def _narrow(data, band):
    return mne.filter.filter_data(data, SFREQ, *band, method="iir")


def _rhythm(model, field, wave, band, ratio):
    """Return a rhythm with a ``ratio`` times the noise's power along its field and in its band."""
    level = _narrow(model.noise_along(field), band).std()
    return np.outer(field, wave / wave.std()) * level * np.sqrt(ratio)


def rhythms(count, rng, array="eeg", design=None, is_real=False, ratios=(2, 8, 50)):
    """Add rhythms that "rise" or "fall" in trials, or that are in a "raw" minute, or a "bare" one.

    A bare call is not told the band, and a minute "alone" has only its sidebands for noise.
    In a third of the cases two rhythms are coherent.
    """
    design = design or pick(rng, ("rise", "fall", "raw", "bare"))
    model, folds = head(array), frozenset()
    if is_real:
        chosen, names = _real_fields(count, 0, rng)
        model = head("eeg", "01", tuple(sorted(names)))
        maps = [one.at(model.info.ch_names) for one in chosen]
        places = np.array([one.place for one in chosen])
        folds = frozenset(fields.FOLDS[one.person] for one in chosen)
    else:
        vertices = draw_vertices(model, count, 0, rng)
        maps = [patch_field(model, vertex, rng) for vertex in vertices]
        places = true_cortex()[0][vertices]
    low, second = rng.integers(8, 27), round(SFREQ)
    band, least = (low, low + 4), pick(rng, ratios, (0.7, 0.2, 0.1))
    waves = hilbert(_narrow(rng.standard_normal((max(count, 2), 120 * second)), band))
    if rng.random() < 1 / 3:
        waves[1] += 2 * waves[0] * np.exp(1j * rng.uniform(0.5, 2.5))
    signal = np.zeros((len(model.noise), 120 * second))
    for field, wave in zip(maps, waves.real, strict=False):
        signal += _rhythm(model, field, wave, band, least * 4 ** rng.random())
    options = {} if design == "bare" else {"fmin": band[0], "fmax": band[1]}
    if design in ("rise", "fall"):
        gate = (np.arange(2 * second) >= second) == (design == "rise")
        trials = model.trials(60, 2 * second, rng)
        trials += signal.reshape(len(signal), 60, -1).swapaxes(0, 1) * gate
        inst = mne.EpochsArray(trials, model.info, tmin=-1, baseline=(None, 0))
    else:
        # Alternate pieces of one recording, so that the person's own rhythms are alike in both.
        pieces = model.trials(1, 120 * second, rng).reshape(
            len(signal), -1, 2, 4 * second
        )
        task, quiet = (pieces[:, :, k].reshape(len(signal), -1) for k in (0, 1))
        inst = mne.io.RawArray(task + signal[:, : 60 * second], model.info)
        if design != "alone":
            options["noise"] = mne.io.RawArray(quiet, model.info)
    return Case(inst, model.forward(), None, options, places, folds)


# --- Groups


def _own_field(model, vertex, folds, rng):
    """Return the field of one person's version of a source.

    With ``folds`` it faces as the cortex does at its own place, on the usual side.
    """
    points, normals, _ = true_cortex()
    place = points[vertex] + rng.normal(0, PLACE_SPREAD / np.sqrt(3), 3)
    own = np.linalg.norm(points - place, axis=1).argmin()
    direction = normals[own] * np.copysign(1, normals[own] @ normals[vertex])
    field = model.gain[:, own] @ (direction if folds else normals[vertex])
    return field * rng.lognormal(0, SIZE_SPREAD)


def group(count, rng, n_people=16, folds=False, stronger=1.3, share=1, meg=""):
    """Give people two conditions with shared sources, and a private source each.

    The first shared one is ``stronger`` in the second condition, which has a ``share`` of the
    first's trials. They have 32 electrodes, or one of the arrays that ``meg`` names.
    """
    model = head(pick(rng, meg.split())) if meg else head("eeg", "01", CAPS[32])
    people, forward = {}, pick(rng, ("bem", "sphere")) if meg else "template"

    def source(vertex, course=None):
        course = course or _course("peaks", rng)[0]
        usual = np.outer(model.normal_gain[:, vertex], course(TIMES))
        size = np.abs(model.at_noise_level(usual)).max() / np.abs(usual).max()
        return vertex, course, size * log_uniform(rng, 10, 30) / np.sqrt(60)

    paired = count > 1 and rng.random() < 0.5
    vertices = draw_vertices(model, count, paired, rng)
    shared = [source(vertex) for vertex in vertices]
    if paired and rng.random() < 0.5:
        shared[1] = source(vertices[1], shared[0][1])
    for person in range(n_people):
        private = source(*draw_vertices(model, 1, 0, rng))
        parts = [
            size
            * np.outer(
                _own_field(model, vertex, folds, rng),
                course(TIMES - rng.normal(0, LATENCY_SPREAD)),
            )
            for vertex, course, size in (*shared, private)
        ]
        naves = 60, round(share * 60)
        data = [
            model.trials(n, len(TIMES), rng).mean(axis=0) + sum(parts) for n in naves
        ]
        data[1] += (stronger - 1) * parts[0] * bool(count)
        people[f"{person:03d}"] = [
            mne.EvokedArray(x, model.info, TIMES[0], name, nave, baseline=(None, 0))
            for name, x, nave in zip("ab", data, naves, strict=True)
        ]
    return Case(people, model.forward(forward), positions=true_cortex()[0][vertices])


def alpha_group(count, rng):
    """Let alpha rise or fall in twelve people, each with their own peak and one more rhythm."""
    model, second, people = head("eeg", "01", CAPS[32]), round(SFREQ), {}
    shared = draw_vertices(model, count, 0, rng)
    gate = (np.arange(2 * second) < second) == (rng.random() < 0.5)
    private_gate = gate if rng.random() < 1 / 3 else 1
    ratios = [log_uniform(rng, 2, 8) for _ in range(count + 1)]
    for person in range(12):
        trials, top = model.trials(30, 2 * second, rng), rng.uniform(9, 12)
        vertices = *shared, *draw_vertices(model, 1, 0, rng)
        waves = _narrow(
            rng.standard_normal((count + 1, 60 * second)), (top - 1, top + 1)
        )
        for k, vertex in enumerate(vertices):
            field = _own_field(model, vertex, False, rng)
            signal = _rhythm(model, field, waves[k], (8, 13), ratios[k])
            signal = signal.reshape(len(field), 30, -1).swapaxes(0, 1)
            trials += signal * (gate if k < count else private_gate)
        people[f"{person:03d}"] = mne.EpochsArray(
            trials, model.info, tmin=-1, baseline=(None, 0)
        )
    options = {"fmin": 8, "fmax": 13}
    return Case(
        people, model.forward("template"), None, options, true_cortex()[0][shared]
    )


# --- Real recordings and artefacts


def auditory(count, rng):
    """Take the auditory peak (2) or baseline (0), varying the window and the grid."""
    start = 0.1 if count else rng.uniform(-0.18, -0.04)
    tmin, tmax = start + np.array([0, 0.03]) + rng.integers(-5, 6, 2) / 1e3
    case = heads.auditory_peak(float(rng.integers(5, 9)))
    return replace(case, options={"tmin": tmin, "tmax": tmax})


def random_times(_, rng, tmax=0.5):
    """Average the EEG of EEGLAB's tutorial at 80 random times."""
    raw = recordings.visual_raw()
    first, last = raw.time_as_index([1, raw.times[-1] - tmax - 1])
    onsets = np.sort(rng.choice(np.arange(first, last), 80, replace=False))
    marks = np.c_[onsets, 0 * onsets, 0 * onsets + 1]
    epochs = mne.Epochs(raw, marks, tmin=-0.2, tmax=tmax, preload=True)
    case = Case(
        epochs, heads.sphere_forward("visual", raw.info), positions=np.zeros((0, 3))
    )
    return case.as_given(pick(rng, ("cov", "epochs", "average")))


def pole_spikes(_, rng, cap):
    """Average 20 spikes of 60 uV at the temporal or the frontal pole, with no covariance."""
    model, (points, _, mni) = head("eeg", "01", CAPS[cap]), true_cortex()
    x, y, z = mni.T
    poles = (np.abs(x) > 0.025) & (y > 0) & (z < -0.02), (y > 0.035) & (z < 0.01)
    vertex = rng.choice(np.flatnonzero(pick(rng, poles)))
    field = model.normal_gain[:, _patch_of(vertex, 0.015)].sum(axis=1)
    field = 60e-6 * (field - field.mean()) / np.abs(field - field.mean()).max()
    signal = np.sqrt(20) * np.outer(field, peak((TIMES - 0.2) / 0.015, 0))
    case = _recorded(model, signal, rng, "average", n_trials=20)
    return replace(
        case, options={"tmin": 0.17, "tmax": 0.23}, positions=points[[vertex]]
    )


@cache
def _blinks(person):
    raw = recordings.fist() if person == "fist" else recordings.rest(person, "open")
    found = mne.preprocessing.find_eog_events(raw.filter(0.5, 30), ch_name="Fpz")
    epochs = mne.Epochs(raw, found, None, -0.8, 0.1, (None, -0.5), preload=True)
    at_peak = epochs.get_data("Fpz", tmin=0)[:, 0, 0]
    return epochs[at_peak > np.median(at_peak)]


def blinks(count, rng, cap):
    """Average some of a person's real blinks, and add responses of 10 to 40 uV."""
    epochs = _blinks(pick(rng, BLINKERS))
    some = np.sort(rng.permutation(len(epochs))[: len(epochs) * 2 // 3 + 1])
    evoked = epochs[some].average().pick(CAPS[cap])
    # Blinks alone get the responses' window too, or the decision would learn the window.
    is_brief = not count and rng.random() < 0.5
    window = {"tmin": -0.05, "tmax": 0.05} if is_brief else {"tmin": -0.25, "tmax": 0.1}
    model = head("eeg")
    vertices = draw_vertices(model, count, 0, rng)
    for vertex in vertices:
        field = patch_field(model, vertex, rng)
        field *= log_uniform(rng, 10e-6, 40e-6) / np.abs(field - field.mean()).max()
        rows = [model.info.ch_names.index(name) for name in evoked.ch_names]
        evoked.data += np.outer(
            field[rows], peak((evoked.times - rng.uniform(-0.2, 0)) / 0.02)
        )
    return Case(evoked, model.forward(), None, window, true_cortex()[0][vertices])


def beside_a_blink(
    count, rng, volts=(3e-6, 1e-4), sizes=("weak", "strong"), n_patterns=None
):
    """Add a real blink of some ``volts`` to the average of some responses.

    All but its first patterns are another person's noise, which in a large blink is louder than
    the response. So only ``n_patterns`` may be kept.
    """
    case = planted(count, rng, sizes=pick(rng, sizes))
    blink = _blinks(pick(rng, BLINKERS)).average().pick(case.inst.ch_names)
    since = TIMES - rng.uniform(0.2, 0.5)
    added = np.array([np.interp(-np.abs(since), blink.times, x) for x in blink.data])
    patterns = np.linalg.svd(added, False)[0][:, :n_patterns]
    added = patterns @ patterns.T @ added
    added *= np.exp(-((since / 0.2) ** 4)) * log_uniform(rng, *volts) / added.max()
    inst = case.inst.copy().apply_function(lambda x: x + added, channel_wise=False)
    return replace(case, inst=inst)


def blinking_trials(count, rng):
    """Add a person's real blinks, at about one time, to up to 60% of the trials."""
    case = planted(count, rng, sizes=pick(rng, ("weak", "strong")), given="epochs")
    epochs, data = _blinks(pick(rng, BLINKERS)), case.inst.get_data()
    # Only the blinks' own patterns, since the rest is another person's noise.
    single = epochs.get_data(case.inst.ch_names)
    patterns = np.linalg.svd(single.mean(axis=0), False)[0][:, :3]
    for trial in data[: round(len(data) * rng.uniform(0.15, 0.6))]:
        since = TIMES - rng.normal(0.35, 0.04)
        courses = patterns.T @ pick(rng, single)
        courses = [np.interp(-np.abs(since), epochs.times, x) for x in courses]
        trial += patterns @ courses * np.exp(-((since / 0.2) ** 4))
    inst = mne.EpochsArray(data, case.inst.info, tmin=TIMES[0], baseline=(None, 0))
    return replace(case, inst=inst)


def cleaned(count, rng):
    """Regress the eyes out with the cap's own channels, or filter the trials in space.

    The forward knows of neither.
    """
    case = planted(
        count, rng, caps=(32, 64), sizes=pick(rng, ("weak", "strong")), given="epochs"
    )
    data, rows = case.inst.get_data(), np.eye(len(case.inst.ch_names))
    data -= data.mean(axis=1, keepdims=True)
    noise = np.hstack(data - data.mean(axis=0))
    if rng.random() < 0.7:
        at = dict(zip(case.inst.ch_names, rows, strict=True))
        eyes = np.array(
            [at["Fp1"] + at["Fp2"] - at["T7"] - at["T8"], at["F7"] - at["F8"]]
        )
        # Weights that were fitted to other data leave a little of both directions.
        left = pick(rng, (0, log_uniform(rng, 0.01, 0.2)), (0.25, 0.75))
        rows -= (1 - left) * np.linalg.lstsq((eyes @ noise).T, noise.T)[0].T @ eyes
    else:  # The strongest components of the noise are turned down.
        axes = np.linalg.eigh(noise @ noise.T)[1][:, -rng.integers(1, 4) :]
        rows -= rng.uniform(0.1, 0.5) * axes @ axes.T
    epochs = mne.EpochsArray(
        rows @ data, case.inst.info, tmin=TIMES[0], baseline=(None, 0)
    )
    return replace(case, inst=epochs).as_given(pick(rng, ("cov", "epochs")))


def loose_electrode(count, rng):
    """Add a step of 30 uV at one electrode to an average."""
    case = planted(count, rng, caps=(64,), sizes="weak", given="cov")
    after = TIMES - rng.uniform(0.1, 0.4)
    case.inst.data[rng.integers(64)] += (
        30e-6 * np.exp(-np.abs(after) / 0.1) * (after > 0)
    )
    return case


@dataclass(frozen=True)
class Scenario:
    """How a case is drawn, and how many ``repeats`` there are of each of the true ``counts``.

    The decision is fitted to the cases with their ``weight``, so 0 means that they are only scored.
    """

    draw: object
    counts: range
    repeats: int
    weight: float = 1.0


def _scenario(draw, least, most, repeats, weight=1.0, **options):
    return Scenario(partial(draw, **options), range(least, most + 1), repeats, weight)


MOVING = "still", "spreads", "spreads", "turns"
MEG = {"array": "neuromag", "given": "cov"}
HUGE_RHYTHMS = {"array": "neuromag", "ratios": (1e3, 1e4, 1e5), "weight": 0}
SCENARIOS = {
    "Real fields, weak": _scenario(real, 1, 3, 100, sizes="weak"),
    "Real fields, strong": _scenario(real, 1, 3, 110, sizes="strong"),
    "Real fields, huge": _scenario(real, 1, 3, 60, sizes="huge"),
    "Real fields, huge, with lags and no covariance": _scenario(
        real, 1, 2, 70, weight=3, sizes="huge", given="average", lagging=1
    ),
    "Real fields, real time courses": _scenario(real, 1, 4, 40, courses="real"),
    "Real fields, with a mirrored pair": _scenario(real, 2, 3, 40, paired=True),
    "Real fields, rhythms": _scenario(rhythms, 1, 3, 20, is_real=True),
    "Phantom, 0-160 ms": _scenario(phantom, 1, 5, 70, weight=3),
    "Phantom, 54-94 ms": _scenario(phantom, 1, 5, 16, weight=3, window=(0.054, 0.094)),
    "Phantom, head 3 mm off": _scenario(
        phantom, 1, 5, 12, weight=3, spacing=7.0, shift_mm=3.0
    ),
    "Phantom, diagonal covariance": _scenario(phantom, 1, 3, 12, diagonal=True),
    "EEG, weak peaks": _scenario(planted, 1, 4, 80, caps=(64,), sizes="weak"),
    "EEG, 19 to 64 electrodes": _scenario(planted, 1, 5, 70),
    "EEG, 128 and 256 electrodes": _scenario(
        planted, 1, 4, 20, array="biosemi128 biosemi256", motions=MOVING
    ),
    "EEG, other shapes": _scenario(planted, 1, 4, 25, courses="varied"),
    "EEG, real time courses": _scenario(planted, 1, 5, 40, courses="real"),
    "EEG, bilateral waves": _scenario(
        planted,
        2,
        7,
        40,
        caps=(19, 32, 32, 64),
        courses="real",
        sizes="strong",
        motions=("still", "spreads"),
        bilateral=True,
    ),
    "EEG, beside a far stronger source": _scenario(
        planted, 1, 3, 35, sizes="weak", dominant=True
    ),
    "EEG, patches that spread or turn": _scenario(planted, 1, 3, 80, motions=MOVING),
    "EEG, a brief window": _scenario(
        planted, 1, 2, 50, motions=MOVING, courses="together"
    ),
    "EEG, synchronous anywhere": _scenario(planted, 2, 3, 15, synchronous=True),
    "EEG, one trial": _scenario(single_trial, 1, 3, 25),
    "EEG, with interference": _scenario(planted, 1, 2, 20, interference=scattered),
    "MEG, weak peaks": _scenario(planted, 1, 4, 35, sizes="weak", **MEG),
    "MEG, any size": _scenario(
        planted, 1, 5, 20, array="neuromag", forward="bem sphere", courses="varied"
    ),
    "MEG, rough heads": _scenario(
        planted, 1, 4, 35, forward="sphere rough", motions=MOVING, **MEG
    ),
    "MEG, a brief window": _scenario(
        planted,
        1,
        3,
        45,
        forward="bem sphere rough rough",
        motions=MOVING,
        courses="together",
        **MEG,
    ),
    "MEG, synchronous anywhere": _scenario(planted, 2, 3, 15, synchronous=True, **MEG),
    "MEG, with interference": _scenario(
        planted, 0, 2, 15, interference=scattered, **MEG
    ),
    "CTF and OPMs": _scenario(
        planted,
        1,
        4,
        25,
        array="ctf opm opm",
        forward="bem sphere rough",
        motions=MOVING,
    ),
    "OPMs, with interference": _scenario(
        planted, 0, 2, 20, array="opm", forward="bem", interference=scattered
    ),
    "MEG with 7 to 64 electrodes": _scenario(
        planted, 1, 4, 25, array="both", caps=(7, 19, 64), given="cov", motions=MOVING
    ),
    "Exact heads, white noise": _scenario(exact, 1, 5, 40),
    "Exact heads, plain responses": _scenario(clean, 1, 4, 90, weight=2),
    "Exact heads, next to no noise": _scenario(noiseless, 1, 3, 60, weight=2),
    "Exact heads, low-passed": _scenario(
        clean, 1, 3, 50, weight=2, array="opm", filtered=1
    ),
    "Exact heads, with interference": _scenario(
        clean, 0, 2, 20, weight=2, array="opm neuromag", interference=True
    ),
    "Exact heads, neighbours in MEG": _scenario(
        clean, 2, 2, 40, weight=2, array="opm", neighbours=True
    ),
    "Exact heads, one far stronger": _scenario(
        clean, 1, 3, 30, weight=2, array="eeg", dominant=1
    ),
    "Exact heads, a source that turns": _scenario(
        clean, 1, 2, 35, weight=3, array="eeg", turns=True
    ),
    "Exact heads, MEG with EEG": _scenario(
        clean, 1, 3, 15, weight=2, array="neuromag+eeg", dominant=0
    ),
    "Exact heads, steady waves": _scenario(steady_waves, 1, 3, 40, weight=2),
    "Strong patches in a shifted sphere": _scenario(strong_patches, 1, 3, 25, weight=2),
    "Exact heads, rhythms": _scenario(clean_rhythms, 1, 3, 60, weight=2),
    "Rhythms, EEG": _scenario(rhythms, 1, 4, 30),
    "Rhythms, MEG": _scenario(rhythms, 1, 4, 6, array="neuromag", design="rise"),
    "Huge rhythms, MEG": _scenario(rhythms, 1, 3, 12, **HUGE_RHYTHMS),
    "Huge rhythms, MEG, sidebands": _scenario(
        rhythms, 1, 3, 8, design="alone", **HUGE_RHYTHMS
    ),
    "Groups": _scenario(group, 1, 4, 30, weight=2),
    "Groups, on different folds": _scenario(group, 1, 4, 50, weight=2, folds=True),
    "Groups, MEG": _scenario(
        group, 1, 4, 15, weight=3, n_people=10, meg="neuromag opm"
    ),
    "Groups, MEG with EEG": _scenario(
        group, 1, 3, 8, weight=3, n_people=10, meg="both"
    ),
    "Groups, alpha": _scenario(alpha_group, 1, 3, 8),
    "Noise, four people's EEG": _scenario(planted, 0, 0, 150),
    "Noise, EEG at random times": _scenario(random_times, 0, 0, 150),
    "Noise, the same for 2 s": _scenario(random_times, 0, 0, 100, tmax=2.0),
    "Noise, MEG": _scenario(planted, 0, 0, 50, array="neuromag opm"),
    "Noise, phantom": _scenario(phantom, 0, 0, 50),
    "Noise, rhythms": _scenario(rhythms, 0, 0, 50),
    "Noise, groups": _scenario(group, 0, 0, 30),
    "Spikes at the poles, 19 electrodes": _scenario(pole_spikes, 1, 1, 40, cap=19),
    "Spikes at the poles, 64 electrodes": _scenario(pole_spikes, 1, 1, 40, cap=64),
    "A response and a loose electrode": _scenario(loose_electrode, 1, 1, 150, weight=3),
    "Responses and a current in the scalp": _scenario(
        planted, 1, 2, 40, caps=(32, 64), given="cov", interference=in_the_scalp
    ),
    "Responses and a blink": _scenario(beside_a_blink, 1, 2, 50),
    "A response and a large blink": _scenario(
        beside_a_blink,
        1,
        1,
        70,
        weight=2,
        volts=(5e-5, 3e-4),
        sizes=("weak",),
        n_patterns=2,
    ),
    "Responses in trials with blinks": _scenario(blinking_trials, 0, 2, 30),
    "Responses in cleaned trials": _scenario(cleaned, 1, 3, 50),
    "A response among real blinks": _scenario(blinks, 1, 1, 160, weight=2, cap=64),
    "Beeps, the peak": _scenario(auditory, 2, 2, 20, weight=0),
    "Beeps, the baseline": _scenario(auditory, 0, 0, 20, weight=0),
    "Real blinks, 19 electrodes": _scenario(blinks, 0, 0, 100, weight=4, cap=19),
    "Real blinks, 64 electrodes": _scenario(blinks, 0, 0, 100, weight=2, cap=64),
}


def draw(name, count, repeat):
    """Return one case of a scenario, which is the same in every run."""
    rng = np.random.default_rng([SEED, zlib.crc32(name.encode()), count, repeat])
    return SCENARIOS[name].draw(count, rng)


def keys(names=SCENARIOS, share=1.0):
    """Return the arguments of `draw` for a share of some scenarios' cases."""
    return [
        (name, count, repeat)
        for name in names
        for count in SCENARIOS[name].counts
        for repeat in range(int(np.ceil(share * SCENARIOS[name].repeats)))
    ]
