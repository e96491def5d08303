"""Brief responses of a real cortex, in a person's ongoing EEG.

The truth is fsaverage5's cortex (from nilearn) in the three-layer head of MNE's sample
subject. The noise is subject 1 of the EEGBCI dataset (Schalk et al., 2004). Both
datasets are downloaded, unless MNE_NSOURCES_TEST_DATA holds copies.
"""

import os
from dataclasses import replace
from functools import cache
from pathlib import Path

import cortex
import mne
import numpy as np
from scenarios import Case
from scipy.signal import fftconvolve
from studies import real_course

N_TRIALS, TMIN, TMAX = 60, -0.3, 0.6
RUNS = range(3, 9)
# MNE 1.13 renamed this montage.
MONTAGE = (
    "colin27_1005"
    if "colin27_1005" in mne.channels.get_builtin_montages()
    else "standard_1005"
)
SIZES = 10, 30  # Times the noise along the source's own field and time course.
PATCH_RADII = 0.003, 0.010
EVENT_SIZE = 15  # Times the noise of one trial.
LASTING_SIZES, DELAYS, RISE = (20, 60), (0, 0.07), 0.03
PEAKS, WIDTHS = (0.07, 0.35), (0.012, 0.035)
LEAST_DISTANCE = 0.035
LATERAL = 0.03  # The least distance of a bilateral pair from the midline.
N_EYE_COMPONENTS = 2
# How people differ, as an RMS: in metres, in seconds, and of a logarithm.
PLACE_SPREAD, LATENCY_SPREAD, SIZE_SPREAD = 0.008, 0.015, 0.3
STRONGER = 1.3
FOLD_RADIUS = 0.005


def _local(name):
    path = Path(os.environ.get("MNE_NSOURCES_TEST_DATA", ""), name)
    return path if path.exists() else None


@cache
def sample_folder():
    """Return the folder of MNE's sample dataset."""
    return _local("MNE-sample-data") or mne.datasets.sample.data_path()


def sample_file(ending):
    """Return the path of one of the sample recording's files."""
    return sample_folder() / "MEG" / "sample" / f"sample_audvis{ending}.fif"


@cache
def sample_bem(layers):
    """Return the sample subject's BEM, with 642 points a surface."""
    subjects, conductivity = sample_folder() / "subjects", (0.3, 0.006, 0.3)[:layers]
    return mne.make_bem_solution(
        mne.make_bem_model("sample", 3, conductivity, subjects_dir=subjects)
    )


@cache
def sample_meg():
    """Return the sample's MEG evokeds, a forward in a one-layer BEM, and the covariance."""
    evokeds = mne.read_evokeds(sample_file("-ave"), baseline=(None, 0))
    evokeds, bem = [evoked.pick("meg") for evoked in evokeds], sample_bem(1)
    src = mne.setup_volume_source_space(pos=7.0, bem=bem)
    trans = sample_file("_raw-trans")
    forward = mne.make_forward_solution(evokeds[0].info, trans, src, bem)
    return evokeds, forward, mne.read_cov(sample_file("-cov"))


@cache
def ongoing_eeg():
    """Return twelve minutes of 64-channel EEG, filtered to 0.5-40 Hz."""
    if path := _local("people/ongoing_raw.fif.gz"):
        raw = mne.io.read_raw_fif(path, preload=True)
    else:
        files = mne.datasets.eegbci.load_data(1, list(RUNS))
        raw = mne.concatenate_raws([mne.io.read_raw_edf(file) for file in files])
        mne.datasets.eegbci.standardize(raw.load_data())
        raw.set_montage(MONTAGE)
    return raw.filter(0.5, 40).set_eeg_reference(projection=True)


@cache
def noise(sensors):
    """Return an info and its noise: the EEG, or MEG that the EEG's sources drive.

    The MEG has the sample recording's covariance. Its time courses are the EEG's
    principal components, taken several times over at different delays.
    """
    raw = ongoing_eeg()
    if sensors == "eeg":
        return raw.info, raw.get_data()
    if sensors == "both":
        # Delayed, so that it is independent of the MEG that it drives.
        eeg = np.roll(raw.get_data(), raw.n_times // 11, axis=1)
        both = mne.io.RawArray(*noise("meg")[::-1])
        both.add_channels([mne.io.RawArray(eeg, raw.info)], force_update_info=True)
        return both.info, both.get_data()
    evoked = mne.read_evokeds(sample_file("-ave"), 0).pick("meg", exclude="bads")
    info = evoked.resample(raw.info["sfreq"]).info
    cov = mne.read_cov(sample_file("-cov"))
    colorer = mne.cov.compute_whitener(cov, info, pca=True, return_colorer=True)[2]
    courses = np.linalg.svd(raw.get_data(), full_matrices=False)[2][N_EYE_COMPONENTS:]
    n_copies = -(-colorer.shape[1] // len(courses))
    rows, copies = np.divmod(np.arange(colorer.shape[1]), n_copies)
    delays = copies * (raw.n_times // n_copies)
    drive = np.array(
        [np.roll(courses[r], d) for r, d in zip(rows, delays, strict=True)]
    )
    # MNE's columns rise in variance, and the strongest courses go to the strongest.
    return info, np.sqrt(raw.n_times) * colorer[:, ::-1] @ drive


@cache
def true_forward(sensors):
    """Return the cortex's forward, with free orientations."""
    to_mni = mne.read_talxfm("sample", sample_folder() / "subjects")
    from_mni = mne.transforms.invert_transform(to_mni)
    points, triangles = cortex.white_surface()
    # A few percent smaller, since an affine map leaves gyri in the skull.
    fitted = mne.transforms.apply_trans(from_mni, points)
    fitted += 0.05 * (fitted.mean(axis=0) - fitted)

    def make():
        places = {"rr": fitted, "nn": cortex.vertex_normals(fitted, triangles)}
        src = mne.setup_volume_source_space(pos=places)
        trans, bem = sample_file("_raw-trans"), sample_bem(3)
        return mne.make_forward_solution(noise(sensors)[0], trans, src, bem, mindist=3)

    return cortex.cached(f"people-{sensors}", make)


@cache
def true_head(sensors):
    """Return the cortex's gain, its points in the head, and the same in MNI space."""
    if sensors == "both":
        meg, eeg = true_head("meg"), true_head("eeg")
        return np.vstack([meg[0], eeg[0]]), *meg[1:]
    forward = mne.convert_forward_solution(
        true_forward(sensors), force_fixed=True, use_cps=False
    )
    points, inside = cortex.white_surface()[0], forward["src"][0]["vertno"]
    return forward["sol"]["data"], forward["source_rr"], points[inside]


@cache
def users_forward(sensors):
    """Return a sphere for the EEG, and for the MEG a BEM that is 3 mm off."""
    info = noise(sensors)[0]
    if sensors == "eeg":
        model, trans = mne.make_sphere_model("auto", "auto", info), None
        src = mne.setup_volume_source_space(pos=7.5, sphere=model, exclude=5)
    else:
        model = sample_bem(1 if sensors == "meg" else 3)
        trans = mne.read_trans(sample_file("_raw-trans"))
        trans["trans"][:3, 3] += np.array([-0.002, 0.001, 0.002])
        src = mne.setup_volume_source_space(pos=7.5, bem=model)
    return mne.make_forward_solution(info, trans, src, model)


@cache
def precision(sensors):
    """Return the noise's inverse covariance, and which vertices are the more visible half."""
    info, data = noise(sensors)
    cov = mne.Covariance(np.cov(data), info.ch_names, [], [], data.shape[1])
    whitener = mne.cov.compute_whitener(cov, info, pca=True)[0]
    strengths = np.linalg.norm(whitener @ true_head(sensors)[0], axis=0)
    return whitener.T @ whitener, strengths > np.median(strengths)


def draw_vertices(count, paired, sensors, rng, apart=LEAST_DISTANCE):
    """Draw visible vertices that lie well apart; the first two may mirror each other."""
    _, points, mni = true_head(sensors)
    allowed, chosen = precision(sensors)[1].copy(), []
    while len(chosen) < count:
        options = np.flatnonzero(allowed)
        if paired and chosen == []:
            options = options[np.abs(mni[options, 0]) > LATERAL]
        elif paired and len(chosen) == 1:
            image = mni[chosen[0]] * [-1, 1, 1]
            options = options[[np.sum((mni[options] - image) ** 2, axis=1).argmin()]]
        chosen.append(rng.choice(options))
        allowed &= np.linalg.norm(points - points[chosen[-1]], axis=1) > apart
    return chosen


def _peak(x):
    return np.exp(-(x**2) / 2) - 0.4 * np.exp(-((x - 2.5) ** 2) / 2)


def _burst(x):
    return np.cos(1.5 * x) * np.exp(-((x - 2) ** 2) / 18)


def _slow_decay(x):
    rise = np.maximum(x + 1.5, 0)
    return np.exp(-rise / 4) - np.exp(-rise)


def _plateau(x):
    return np.tanh(x + 1) - np.tanh(x - 6)


# Time courses, over the time from their peak in units of their width.
SHAPES = {"peaks": [_peak], "varied": [_burst, _slow_decay, _plateau]}


def patch(sensors, vertex, rng):
    """Return the field of a patch of cortex."""
    gain, points, _ = true_head(sensors)
    near = np.linalg.norm(points - points[vertex], axis=1) < rng.uniform(*PATCH_RADII)
    return gain[:, near].sum(axis=1)


def _unit_moment(sensors, field, course):
    """Return the factor that makes a response as large as the noise of one trial."""
    weights = precision(sensors)[0] @ field
    matched = fftconvolve(weights @ noise(sensors)[1], course[::-1], "valid")
    return matched.std() / (weights @ field) / (course @ course)


def _response(sensors, vertex, course, size, rng):
    """Return a patch's field over time, so many times the noise in the average."""
    field = patch(sensors, vertex, rng)
    unit = _unit_moment(sensors, field, course) / np.sqrt(N_TRIALS)
    return size * unit * np.outer(field, course)


def noise_trials(sensors, n_trials, rng):
    """Return the times of an epoch, and so many epochs of noise that do not overlap."""
    info, data = noise(sensors)
    times = np.arange(round(TMIN * info["sfreq"]), round(TMAX * info["sfreq"]) + 1)
    slots = data[:, : data.shape[1] // len(times) * len(times)]
    slots = slots.reshape(len(data), -1, len(times)).transpose(1, 0, 2)
    return times / info["sfreq"], slots[rng.choice(len(slots), n_trials, replace=False)]


def _case(sensors, times, trials, vertices, epochs=False):
    inst = mne.EpochsArray(trials, noise(sensors)[0], tmin=times[0], baseline=(None, 0))
    cov, positions = (
        mne.compute_covariance(inst, tmax=0),
        true_head(sensors)[1][vertices],
    )
    inst = inst if epochs else inst.average()
    return Case(inst, users_forward(sensors), cov, positions=positions)


def person(count, rng, sensors="eeg", shapes="peaks", epochs=False, sizes=SIZES):
    """Add responses to trials of noise. Half of the time, two are a bilateral pair."""
    times, trials = noise_trials(sensors, N_TRIALS, rng)
    paired = count > 1 and rng.random() < 0.5
    vertices = draw_vertices(count, paired, sensors, rng)
    for k, vertex in enumerate(vertices):
        if not (paired and k == 1):
            peak, width = rng.uniform(*PEAKS), rng.uniform(*WIDTHS)
            size = np.exp(rng.uniform(*np.log(sizes)))
            shape = rng.choice(SHAPES[shapes])
        course = shape((times - peak - rng.uniform(0, 0.005)) / width) * (times > 0)
        trials += _response(sensors, vertex, course, size, rng)
    return _case(sensors, times, trials, vertices, epochs)


def lasting(count, rng, with_cov):
    """Add EEG responses that have real people's time courses, and so fill the window."""
    times, trials = noise_trials("eeg", N_TRIALS, rng)
    paired = count > 1 and rng.random() < 0.5
    vertices = draw_vertices(count, paired, "eeg", rng)
    for k, vertex in enumerate(vertices):
        if not (paired and k == 1):
            delayed, delay = real_course(times, rng), rng.uniform(*DELAYS)
            size = np.exp(rng.uniform(*np.log(LASTING_SIZES)))
        course = delayed(delay) * np.clip((times - delay) / RISE, 0, 1)
        trials += _response("eeg", vertex, course, size, rng)
    case = _case("eeg", times, trials, vertices)
    return case if with_cov else replace(case, noise_cov=None)


def group(count, rng, n_people=16, folds=False, stronger=STRONGER, share=1):
    """Return each person's two EEG conditions, and the places of the sources that they share.

    Everyone also has a private source. The first shared one is ``stronger`` in the second
    condition, which has a ``share`` of the first's trials. All people's noise is from one
    recording, so each trial gets a random sign.
    With ``folds``, each person's source is a patch that faces as the cortex does at its place.
    """
    forward, points = true_forward("eeg"), true_head("eeg")[1]
    gain, src = forward["sol"]["data"].reshape(-1, len(points), 3), forward["src"][0]
    times, _ = noise_trials("eeg", 1, rng)

    normals = src["nn"][src["vertno"]]

    def facing(vertex, usual):
        """Return the direction of the patch at a vertex, which is on the usual side."""
        near = np.linalg.norm(points - points[vertex], axis=1) < FOLD_RADIUS
        total = normals[near].sum(axis=0)
        return total * np.copysign(1, total @ usual) / np.linalg.norm(total)

    def source(vertex):
        """Return a function that draws one person's version of a new source."""
        normal, peak, width = (
            normals[vertex],
            rng.uniform(*PEAKS),
            rng.uniform(*WIDTHS),
        )
        size = np.exp(rng.uniform(*np.log(SIZES))) / np.sqrt(N_TRIALS)
        size *= _unit_moment(
            "eeg", gain[:, vertex] @ normal, _peak((times - peak) / width)
        )

        def version():
            place = points[vertex] + rng.normal(0, PLACE_SPREAD / np.sqrt(3), 3)
            own = np.linalg.norm(points - place, axis=1).argmin()
            field = gain[:, own] @ (facing(own, normal) if folds else normal)
            course = _peak((times - peak - rng.normal(0, LATENCY_SPREAD)) / width)
            return (
                size
                * rng.lognormal(0, SIZE_SPREAD)
                * np.outer(field, course * (times > 0))
            )

        return version

    vertices = draw_vertices(count, count > 1 and rng.random() < 0.5, "eeg", rng)
    shared, people = [source(vertex) for vertex in vertices], {}
    for person in range(n_people):
        parts = [
            one() for one in (*shared, source(*draw_vertices(1, False, "eeg", rng)))
        ]
        trials = noise_trials("eeg", 2 * N_TRIALS, rng)[1] * rng.choice(
            [-1, 1], (2 * N_TRIALS, 1, 1)
        )
        naves = N_TRIALS, round(share * N_TRIALS)
        means = (
            trials[:N_TRIALS].mean(axis=0),
            trials[N_TRIALS:][: naves[1]].mean(axis=0),
        )
        data = np.array(means) + sum(parts)
        data[1] += (stronger - 1) * parts[0] * bool(count)
        people[f"{person:03d}"] = [
            mne.EvokedArray(
                x, noise("eeg")[0], times[0], name, nave, baseline=(None, 0)
            )
            for name, x, nave in zip("ab", data, naves, strict=True)
        ]
    return people, points[vertices]


def events(firing, rng, jitter=0.0, spread=1.0, sensors="eeg", apart=LEAST_DISTANCE):
    """Return Epochs in which focus k fires where ``firing[:, k]``, and the foci.

    Each peak is moved by up to ``jitter`` seconds either way, and the largest amplitude
    is ``spread`` times the least.
    """
    times, trials = noise_trials(sensors, len(firing), rng)
    vertices = draw_vertices(firing.shape[1], False, sensors, rng, apart)
    for vertex, fires in zip(vertices, firing.T, strict=True):
        field = patch(sensors, vertex, rng)
        peak, width = rng.uniform(*PEAKS), rng.uniform(*WIDTHS)
        unit = _unit_moment(sensors, field, _peak((times - peak) / width))
        for k in np.flatnonzero(fires):
            course = _peak((times - peak - rng.uniform(-jitter, jitter)) / width)
            size = EVENT_SIZE * spread ** rng.uniform(-0.5, 0.5)
            trials[k] += size * unit * np.outer(field, course * (times > 0))
    return _case(sensors, times, trials, vertices, epochs=True)


def weak_events(rng, n_events, size, burst):
    """Return EEG events of one focus, of which the first also has a ``burst`` elsewhere.

    Both sizes are in units of one trial's noise.
    """
    times, trials = noise_trials("eeg", n_events, rng)
    vertices = draw_vertices(2, False, "eeg", rng)
    for vertex, some, factor in zip(
        vertices, (trials, trials[:1]), (size, burst), strict=True
    ):
        field = patch("eeg", vertex, rng)
        course = _peak((times - rng.uniform(*PEAKS)) / rng.uniform(*WIDTHS)) * (
            times > 0
        )
        some += factor * _unit_moment("eeg", field, course) * np.outer(field, course)
    return _case("eeg", times, trials, vertices[:1], epochs=True)
