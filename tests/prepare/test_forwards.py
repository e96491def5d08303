"""Any forward gives the same count, and dipoles in head coordinates."""

import mne
import numpy as np
import pytest
from helpers import (
    FRATIO,
    ORIENTATIONS,
    POSITIONS,
    assert_two,
    position_errors,
    quietly,
)
from scipy.spatial import ConvexHull

from mne_nsources import estimate
from mne_nsources.simulation._evoked import hemisphere

DIPOLAR = ("dipoles", FRATIO)


def write_ball(path, n_points, radius, centre):
    """Write a sphere as a FreeSurfer surface, in mm."""
    units = hemisphere(n_points, -1)
    faces = ConvexHull(units).simplices
    inward = np.linalg.det(units[faces]) < 0
    faces[inward] = faces[inward, ::-1]
    path.parent.mkdir(parents=True, exist_ok=True)
    mne.write_surface(path, radius * units + centre, faces)


@pytest.fixture(scope="module")
def anatomy(tmp_path_factory):
    """Two balls of cortex in a BEM skull, with MRI coordinates unlike the head's."""
    folder = tmp_path_factory.mktemp("subjects")
    for side, x in ("lh", -35), ("rh", 35):
        write_ball(folder / "ball" / "surf" / f"{side}.white", 400, 25, (x, 0, 20))
        write_ball(folder / "ball" / "surf" / f"{side}.sphere", 400, 100, (0, 0, 0))
    write_ball(folder / "ball" / "bem" / "inner_skull.surf", 642, 82, (0, 0, 0))
    bem = mne.make_bem_solution(
        mne.make_bem_model("ball", None, [0.3], subjects_dir=folder)
    )
    src = mne.setup_source_space("ball", "all", subjects_dir=folder, add_dist=False)
    return (
        src,
        bem,
        mne.Transform("mri", "head", mne.transforms.translation(0, 0, 0.04)),
    )


@pytest.fixture(scope="module")
def on_cortex(opm, anatomy):
    src, bem, trans = anatomy
    forward = mne.make_forward_solution(opm.info, trans, src, bem)
    fixed = mne.convert_forward_solution(forward, force_fixed=True, use_cps=False)
    chosen, evoked = [20, 470], opm.evoked(0)
    waves = np.sin(np.outer([0.06, 0.11], np.arange(200)))
    evoked.data[:, 300:] += 3 * opm.moment * fixed["sol"]["data"][:, chosen] @ waves
    return forward, evoked, fixed["source_rr"][chosen], fixed["source_nn"][chosen]


@pytest.mark.parametrize("convention", [{}, {"surf_ori": True}, {"force_fixed": True}])
def test_surface_forward_from_disk(opm, on_cortex, convention, tmp_path):
    forward, evoked, positions, normals = on_cortex
    mne.write_forward_solution(tmp_path / "x-fwd.fif", forward)
    forward = mne.read_forward_solution(tmp_path / "x-fwd.fif")
    forward = mne.convert_forward_solution(forward, use_cps=False, **convention)
    for method in DIPOLAR:
        result = estimate(evoked, forward, opm.cov, method=method)
        assert result.n_sources == 2
        assert position_errors(result.positions, positions).max() < 0.002
        stc = result.to_source_estimate()
        assert isinstance(stc, mne.SourceEstimate)
        assert [list(vertices) for vertices in stc.vertices] == [[20], [70]]
    if "force_fixed" in convention:
        np.testing.assert_allclose(
            result.orientations[np.argsort(result.source_indices)], normals, atol=1e-5
        )


def test_mixed_source_space(opm, anatomy, on_cortex):
    src, bem, trans = anatomy
    deep = mne.setup_volume_source_space(
        pos=15.0, sphere=(0, 0, 0, 0.025), exclude=5, add_interpolator=False
    )
    forward = mne.make_forward_solution(opm.info, trans, src + deep, bem)
    result = estimate(on_cortex[1], forward, opm.cov)
    assert result.n_sources == 2
    assert isinstance(result.to_source_estimate(), mne.MixedSourceEstimate)


def test_a_few_discrete_points(opm):
    src = mne.setup_volume_source_space(pos={"rr": POSITIONS, "nn": ORIENTATIONS})
    forward = mne.make_forward_solution(
        opm.info, None, src, mne.make_sphere_model((0, 0, 0.04), None)
    )
    for fixed in (False, True):
        converted = mne.convert_forward_solution(forward, force_fixed=fixed)
        for seed in range(3):
            assert_two(opm.evoked(seed=seed), converted, opm.cov, DIPOLAR)
        assert sorted(quietly(opm.evoked(), converted, opm.cov).source_indices) == [
            0,
            1,
        ]


def test_silent_and_nan_locations(eeg):
    forward = eeg.forward.copy()
    forward["sol"]["data"][:, :30] = 0
    forward["sol"]["data"][5, 60:90] = np.nan
    assert_two(eeg.evoked(), forward, eeg.cov, DIPOLAR)
    forward["sol"]["data"][:] = 0
    with pytest.raises(ValueError, match="zero or NaN at every location"):
        estimate(eeg.evoked(), forward, eeg.cov)


def test_fixed_volume_grid_is_doubted(opm):
    forward = mne.convert_forward_solution(opm.forward, force_fixed=True)
    assert "point along z" in quietly(opm.evoked(), forward, opm.cov).warnings[0]
