"""The template head, caps as users bring them, and the cache."""

import mne
import numpy as np
import pytest
from helpers import quietly
from scipy.spatial import KDTree

from mne_nsources import SourceCountWarning, make_template_bem, make_template_forward
from mne_nsources._template import cache_folder, kept_on_disk
from mne_nsources.prepare._cap import on_scalp, read_cap
from mne_nsources.prepare._forward import forward_warnings

MONTAGES = [
    m for m in mne.channels.get_builtin_montages() if not m.startswith("artinis")
]
FRAMES = {
    "no fiducials, in millimetres": lambda p: 1e3 * p,
    "centred": lambda p: p - [0, 0.01, 0.04],
    "nose along x": lambda p: p[:, [1, 0, 2]] * [1, -1, 1],
    "voxels": lambda p: 128 + 1e3 * p[:, [1, 2, 0]] * [-1, -1, 0.8],
    "mirrored": lambda p: p * [-1, 1, 1],
}


def cap(name="biosemi32"):
    montage = mne.channels.make_standard_montage(name)
    return mne.create_info(montage.ch_names, 100.0, "eeg").set_montage(montage)


def brought(info, change, names=None):
    places = change(np.array([channel["loc"][:3] for channel in info["chs"]]))
    other = mne.create_info(names or info.ch_names, 100.0, "eeg")
    for channel, place in zip(other["chs"], places, strict=True):
        channel["loc"][:3] = place
    return other


def response(info, forward, mni):
    """Return the average of one dipole at the location nearest to an MNI place, and that place."""
    places = mne.transforms.apply_trans(
        mne.transforms.invert_transform(forward["mri_head_t"]), forward["source_rr"]
    )
    at, times = KDTree(1e3 * places).query(mni)[1], np.arange(-40, 30) / 100
    wave = 1e-7 * np.exp(-0.5 * ((times - 0.1) / 0.03) ** 2)
    data = np.outer(forward["sol"]["data"][:, 3 * at + 1], wave)
    data += 1e-7 * np.random.default_rng(0).standard_normal(data.shape)
    return mne.EvokedArray(data, info, times[0], baseline=(None, 0)), 1e3 * places[at]


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize(
    "name", ["biosemi32", "biosemi128", "GSN-HydroCel-256", "easycap-M10"]
)
def test_a_cap_lands_in_one_place_from_any_frame(name, frame):
    usual, other = read_cap(cap(name)), read_cap(brought(cap(name), FRAMES[frame]))
    assert np.abs(usual.positions - other.positions).max() < 0.001
    assert bool(other.warnings) == (frame == "mirrored")
    assert ("turned by 9" in other.done) == (frame == "nose along x")


@pytest.mark.parametrize("name", MONTAGES)
def test_every_montage_of_mne_lies_on_the_scalp_as_it_is(name):
    placed = read_cap(cap(name))
    moves = np.linalg.norm(on_scalp(placed.positions) - placed.positions, axis=1)
    # A sphere, or a smaller head, has to be stretched by over a centimetre.
    assert not placed.warnings and np.median(moves) < 0.016


def test_a_spherical_montage_draws_no_warning():
    info = cap("spherical_1005")
    info = mne.pick_info(info, np.arange(0, info["nchan"], 5))
    assert not forward_warnings(info, make_template_forward(info, spacing=25))


def test_a_cap_with_unknown_names_needs_its_fiducials():
    names = [f"X{k}" for k in range(64)]
    info = cap("biosemi64")
    assert not read_cap(brought(info, lambda p: p, names)).warnings
    assert "fiducials" in read_cap(brought(info, FRAMES["centred"], names)).warnings[0]
    net = brought(cap("GSN-HydroCel-64_1.0"), FRAMES["nose along x"], names)
    assert "as if turned" in read_cap(net).warnings[0]
    with pytest.raises(ValueError, match="other axes"):
        read_cap(brought(info, FRAMES["voxels"], names))
    with pytest.raises(ValueError, match="one plane"):
        read_cap(brought(info, lambda p: p * [1, 1, 0] + 0.01))


def test_a_mirrored_cap_follows_its_names_and_the_result_says_so():
    evoked, place = response(cap(), make_template_forward(cap()), (-45, -20, 10))
    info = brought(cap(), FRAMES["mirrored"])
    with pytest.warns(SourceCountWarning, match="mirror image"):
        forward = make_template_forward(info)
    result = quietly(mne.EvokedArray(evoked.data, info, evoked.tmin), forward)
    assert len(result.warnings) == 1 and "mirror image" in result.warnings[0]
    assert np.linalg.norm(result.to_data_frame().filter(like="mni_") - place) < 3


def test_fields_are_smooth_up_to_the_skull_and_fill_the_brain():
    forward = make_template_forward(cap())
    gain, places = forward["sol"]["data"], forward["source_rr"]
    fields = (
        (gain - gain.mean(axis=0)).reshape(32, -1, 3).swapaxes(0, 1).reshape(-1, 96)
    )
    for k, near in enumerate(KDTree(places).query(places, 15)[1][:, 1:]):
        trend = np.linalg.lstsq(
            np.c_[np.ones(14), places[near] - places[k]], fields[near]
        )[0][0]
        assert np.linalg.norm(fields[k] - trend) < 0.25 * np.linalg.norm(trend)
    for mni in (
        (0, -35, -50),
        (25, -60, -50),
        (-35, 5, -38),
    ):  # Brainstem, cerebellum, pole.
        assert np.linalg.norm(response(cap(), forward, mni)[1] - mni) < 7.5


def test_the_template_serves_mnes_own_functions():
    forward = make_template_forward(cap())
    evoked, place = response(cap(), forward, (40, -20, 40))
    result = quietly(evoked, forward)
    image = result.to_source_estimate().as_volume(forward["src"])
    (voxel,) = np.argwhere(image.get_fdata().any(axis=3))
    assert mne.transforms.apply_trans(image.affine, voxel) == pytest.approx(
        place, abs=0.1
    )
    mni = result.to_data_frame(trans="fsaverage").filter(like="mni_")
    assert np.linalg.norm(mni - place) < 3
    places = {ch["ch_name"]: ch["loc"][:3] for ch in forward["info"]["chs"]}
    evoked.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    evoked.set_eeg_reference(projection=True).crop(0.1, 0.1)
    cov = mne.make_ad_hoc_cov(evoked.info)
    dipole = mne.fit_dipole(evoked, cov, make_template_bem(), "fsaverage")[0]
    assert np.linalg.norm(dipole.pos[0] - result.positions[0]) < 0.003


def test_channel_names_stay_text():
    names = ["Oz: ä/€ " + "x" * 20, *cap().ch_names[1:]]
    forward = make_template_forward(brought(cap(), lambda p: p, names), spacing=25)
    assert forward.ch_names == forward["sol"]["row_names"] == names


def test_a_cache_that_is_damaged_or_cannot_be_written_does_no_harm(
    tmp_path, monkeypatch
):
    made = []

    def kept():
        def make():
            made.append(1)
            return "head"

        return kept_on_disk(
            "x.txt", make, lambda p, t: p.write_text(t), lambda p: p.read_text()
        )

    monkeypatch.setenv("MNE_NSOURCES_CACHE_DIR", str(tmp_path))
    assert kept() == kept() == "head" and len(made) == 1
    (path,) = cache_folder().iterdir()
    path.write_text("heap")
    assert kept() == kept() == "head" and len(made) == 2
    monkeypatch.setenv(
        "MNE_NSOURCES_CACHE_DIR", str(path)
    )  # A file, so nothing fits in it.
    assert kept() == "head" and len(made) == 3


def test_a_cached_forward_is_little_larger_than_its_gain(tmp_path, monkeypatch):
    make_template_bem()
    monkeypatch.setenv("MNE_NSOURCES_CACHE_DIR", str(tmp_path))
    montage = mne.channels.make_standard_montage("biosemi16")
    info = mne.create_info(montage.ch_names, 100.0, "eeg").set_montage(montage)
    assert "interpolator" not in make_template_forward(info, spacing=29)["src"][0]
    sizes = [path.stat().st_size for path in cache_folder().iterdir()]
    assert len(sizes) == 2 and max(sizes) < 1e6
