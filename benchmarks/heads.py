"""Sensors on a true head, their noise, and the forwards that a user would have for it.

The true head is fsaverage's cortex (from nilearn) in the BEM of MNE's sample subject. A
user's forward is never the true one.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import mne
import numpy as np
from mne.transforms import apply_trans, invert_transform, rotation, translation
from scipy.signal import fftconvolve

from mne_nsources import make_template_forward
from mne_nsources.simulation import make_info, make_sphere_forward
from mne_nsources.simulation._evoked import hemisphere, magnetometer_info

from . import cortex, recordings
from .common import Case

SFREQ = 160.0
EEG_ARRAYS = "eeg", "biosemi128", "biosemi256"
PEOPLE = "01", "26", "02", "03"  # Whose EEG is the noise.
TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
CAPS = {
    7: ("Fp1", "Fp2", "T7", "Cz", "T8", "O1", "O2"),
    19: tuple(TEN_TWENTY),
    32: tuple(mne.channels.make_standard_montage("biosemi32").ch_names),
    64: None,
}
# The head's true pose is off by so many millimetres and degrees in each MEG forward.
POSES = {"bem": (3, 0), "sphere": (3, 1), "rough": (10, 6)}
N_VERTICES = 2562  # Of each hemisphere, about 6 mm apart.
N_NOISE = 48000  # Five minutes.
N_EYE_COMPONENTS = 2


@cache
def sample_bem(layers):
    """Return the sample subject's BEM, with 642 points a surface."""
    subjects = recordings.path_of("MNE-sample-data", "subjects")
    conductivity = (0.3, 0.006, 0.3)[:layers]
    return mne.make_bem_solution(
        mne.make_bem_model("sample", 3, conductivity, subjects_dir=subjects)
    )


def sample_trans():
    """Return the sample subject's coregistration, from head to MRI."""
    return mne.read_trans(recordings.sample_file("_raw-trans"))


@cache
def sample_forward(layers):
    """Return the sample recording's own forward: of its MEG, or with 3 layers of all."""

    def make():
        info = mne.io.read_info(recordings.sample_file("-ave"))
        src = mne.setup_volume_source_space(pos=7.0, bem=sample_bem(layers))
        return mne.make_forward_solution(
            info, sample_trans(), src, sample_bem(layers), eeg=layers == 3
        )

    return cortex.cached(f"sample-{layers}", make)


@cache
def auditory_peak(spacing=7.0):
    """Return the case of the beeps in the window of Giri et al., with its rough head."""
    (evoked,), cov = recordings.averages("auditory")
    forward = make_sphere_forward(evoked.info, spacing=spacing, radius=0.075)
    return Case(evoked, forward, cov, {"tmin": 0.1, "tmax": 0.13})


def sphere_forward(name, info, spacing=7.5):
    """Return the forward that someone without an MRI would make for the EEG of a ``name``."""

    def make():
        sphere = mne.make_sphere_model("auto", "auto", info)
        src = mne.setup_volume_source_space(
            pos=spacing, sphere=sphere, mindist=3, exclude=5
        )
        return mne.make_forward_solution(info, None, src, sphere)

    return cortex.cached(f"{name}-{spacing}", make)


@cache
def _info(array):
    if array == "eeg":
        return recordings.ongoing("02").info
    if array.startswith("biosemi"):
        montage = mne.channels.make_standard_montage(array)
        return mne.create_info(montage.ch_names, SFREQ, "eeg").set_montage(montage)
    if array == "opm":
        scalp = sample_bem(3)["surfs"][0]["rr"]
        scalp = apply_trans(invert_transform(sample_trans()), scalp)
        offsets, normals = scalp - [0, 0.01, 0.05], hemisphere(100, -0.3)
        units = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
        places = scalp[(normals @ units.T).argmax(axis=1)] + 0.006 * normals
        return magnetometer_info(places, normals, SFREQ)
    if array == "ctf":
        info = make_info("ctf")
        info["dev_head_t"]["trans"][:3, 3] = 0, 0.015, 0.06
        return (
            mne.EvokedArray(np.zeros((info["nchan"], 100)), info).resample(SFREQ).info
        )
    evoked = mne.read_evokeds(recordings.sample_file("-ave"), 0)
    return evoked.pick("meg", exclude="bads").resample(SFREQ).info


@cache
def _true_forward(array):
    """Return the cortex's forward, with free orientations."""

    def make():
        subjects = recordings.path_of("MNE-sample-data", "subjects")
        points, triangles = cortex.white_surface()
        fitted = apply_trans(
            invert_transform(mne.read_talxfm("sample", subjects)), points
        )
        # A few percent smaller, since an affine map leaves gyri in the skull.
        fitted += 0.05 * (fitted.mean(axis=0) - fitted)
        normals = cortex.vertex_normals(fitted, triangles)
        places = {"rr": fitted[_kept_vertices()], "nn": normals[_kept_vertices()]}
        src = mne.setup_volume_source_space(pos=places)
        bem = sample_bem(3 if array in EEG_ARRAYS else 1)
        return mne.make_forward_solution(
            _info(array), sample_trans(), src, bem, mindist=3
        )

    return cortex.cached(f"true-{array}", make)


def _kept_vertices():
    return np.r_[:N_VERTICES, 10242 : 10242 + N_VERTICES]


@cache
def true_cortex():
    """Return the cortex's points and normals in the head, and the points in MNI space."""
    forward = _true_forward("eeg")
    inside = forward["src"][0]["vertno"]
    mni = cortex.white_surface()[0][_kept_vertices()][inside]
    return forward["source_rr"], forward["src"][0]["nn"][inside], mni


@cache
def _users_forward(array, model):
    info = _info(array)
    if model == "template":
        return make_template_forward(info)
    if array in EEG_ARRAYS:
        return sphere_forward(array, info, 7.5 if array == "eeg" else 9.0)

    def make():
        millimetres, degrees = POSES[model]
        shift = 1e-3 * millimetres * np.array([-2, 1, 2]) / 3
        error = translation(*shift) @ rotation(
            *np.radians(degrees) * np.array([0.8, 0, 0.6])
        )
        moved = info.copy()
        moved["dev_head_t"]["trans"][:] = error @ info["dev_head_t"]["trans"]
        if model == "bem":
            head, trans = sample_bem(1), sample_trans()
            src = mne.setup_volume_source_space(pos=8.0, bem=head)
        else:
            origin = (0, 0.01, 0.05) if model == "sphere" else (0, 0, 0.045)
            head, trans = mne.make_sphere_model(origin, None), None
            radius = 0.07 if array == "opm" else 0.08
            src = mne.setup_volume_source_space(
                pos=8.0, sphere=(*origin, radius), mindist=0, exclude=5
            )
        return mne.make_forward_solution(moved, trans, src, head)

    return cortex.cached(f"{array}-{model}", make)


@cache
def _joint_forward():
    def make():
        trans = sample_trans()
        trans["trans"][:3, 3] += [-0.002, 0.001, 0.002]
        src = mne.setup_volume_source_space(pos=8.0, bem=sample_bem(3))
        return mne.make_forward_solution(head("both").info, trans, src, sample_bem(3))

    return cortex.cached("both-bem", make)


@dataclass(frozen=True)
class Head:
    """An ``array`` of sensors, its ``noise`` over time, and the true ``gain``.

    The gain has the shape (n_channels, n_vertices, 3).
    """

    array: str
    info: mne.Info
    noise: np.ndarray
    gain: np.ndarray

    @cached_property
    def normal_gain(self):
        """The field of each vertex along the cortex's normal."""
        return np.einsum("cvi,vi->cv", self.gain, true_cortex()[1].astype(np.float32))

    @cached_property
    def whitener(self):
        """For the noise."""
        n_times = self.noise.shape[1]
        cov = mne.Covariance(np.cov(self.noise), self.info.ch_names, [], [], n_times)
        return mne.cov.compute_whitener(cov, self.info, pca=True, rank="info")[0]

    @cached_property
    def visible(self):
        """The half of the vertices that the sensors see better."""
        strengths = np.linalg.norm(self.whitener @ self.normal_gain, axis=0)
        return strengths > np.median(strengths)

    def forward(self, model=None):
        """Return a "sphere" or the "template" for EEG, and one of the `POSES` for MEG."""
        if self.array == "both":
            return _joint_forward()
        return _users_forward(
            self.array, model or ("sphere" if self.array in EEG_ARRAYS else "bem")
        )

    def noise_along(self, field):
        """Return the noise's time course in units of a field, by the best filter."""
        weights = self.whitener.T @ (self.whitener @ field)
        return weights @ self.noise[:, :N_NOISE] / (weights @ field)

    def at_noise_level(self, signal):
        """Scale a signal to the noise of one trial along its main field and time course."""
        course = np.linalg.svd(self.whitener @ signal, full_matrices=False)[2][0]
        matched = fftconvolve(self.noise_along(signal @ course), course[::-1], "valid")
        return signal * matched.std()

    def trials(self, count, n_times, rng):
        """Return stretches of noise with random signs, which overlap only if they must."""
        n_slots = self.noise.shape[1] // n_times - 1
        if count <= n_slots:
            starts = n_times * rng.choice(n_slots, count, False) + rng.integers(n_times)
        else:
            starts = rng.integers(self.noise.shape[1] - n_times, size=count)
        stretches = np.array([self.noise[:, k : k + n_times] for k in starts])
        return stretches * rng.choice([-1, 1], (count, 1, 1))


def _driven(colorer):
    """Return noise whose time courses are real EEG's components, at several delays."""
    eeg = recordings.ongoing("01").get_data()
    axes = np.linalg.eigh(eeg @ eeg.T)[1].T[::-1][N_EYE_COMPONENTS:-1]
    courses = axes @ eeg
    courses /= courses.std(axis=1, keepdims=True)
    n_copies = -(-colorer.shape[1] // len(courses))
    rows, copies = np.divmod(np.arange(colorer.shape[1]), n_copies)
    delays = (1 + copies) * (eeg.shape[1] // (n_copies + 1))
    drive = [
        np.roll(courses[r], d)[:N_NOISE] for r, d in zip(rows, delays, strict=True)
    ]
    # The columns rise in variance, and the strongest courses go to the strongest.
    return colorer[:, ::-1] @ np.array(drive)


def _made_noise(array, gain):
    """Give Neuromag the sample's covariance, and others that of a cortex and of sensors."""
    info = _info(array)
    if array == "neuromag":
        cov = mne.read_cov(recordings.sample_file("-cov"))
        return _driven(
            mne.cov.compute_whitener(cov, info, pca=True, return_colorer=True)[2]
        )
    fields = gain.reshape(len(gain), -1).astype(float)
    fields -= fields.mean(axis=0) * (array in EEG_ARRAYS)
    powers, axes = np.linalg.eigh(fields @ fields.T)
    size = 10e-6 if array in EEG_ARRAYS else 200e-15
    return _driven(size * axes * np.sqrt(powers / powers.mean() + 0.05))


@cache
def head(array, person="01", names=None):
    """Return "eeg", "biosemi128", "biosemi256", "neuromag", "ctf", "opm" or "both".

    The 64 electrodes of "eeg" and of "both" have one ``person``'s real noise, and ``names``
    picks some of them.
    """
    if array == "both":
        meg, eeg = head("neuromag"), head("eeg", "01", names)
        raw = mne.io.RawArray(meg.noise, meg.info)
        electrodes = mne.io.RawArray(eeg.noise[:, :N_NOISE], eeg.info)
        raw.add_channels([electrodes], force_update_info=True)
        raw.set_eeg_reference(projection=True)
        return Head(array, raw.info, raw.get_data(), np.vstack([meg.gain, eeg.gain]))
    info = _info(array)
    gain = np.asarray(_true_forward(array)["sol"]["data"], np.float32)
    gain = gain.reshape(info["nchan"], -1, 3)
    if array == "eeg":
        rows = [info.ch_names.index(name) for name in names or info.ch_names]
        raw = mne.io.RawArray(
            recordings.ongoing(person).get_data(rows), mne.pick_info(info, rows)
        )
        gain = gain[rows]
    else:
        raw = mne.io.RawArray(_made_noise(array, gain), info)
    if array in EEG_ARRAYS:
        raw.set_eeg_reference(projection=True)
    return Head(array, raw.info, raw.get_data(), gain)
