"""Lost rank does not turn into sources."""

import mne
import numpy as np
import pytest
from helpers import FRATIO, assert_two, quietly, sample_cov


def sss(inst, **options):
    raw = (
        inst
        if isinstance(inst, mne.io.BaseRaw)
        else mne.io.RawArray(inst.data, inst.info)
    )
    done = mne.preprocessing.maxwell_filter(
        raw, origin=(0, 0, 0.04), verbose="error", **options
    )
    return (
        done if raw is inst else mne.EvokedArray(done.get_data(), done.info, inst.tmin)
    )


def round_trip(evoked, cov, folder):
    evoked.save(folder / "x-ave.fif")
    cov.save(folder / "x-cov.fif")
    return mne.read_evokeds(folder / "x-ave.fif", 0), mne.read_cov(folder / "x-cov.fif")


@pytest.fixture(scope="module")
def after_sss(meg):
    return sss(meg.evoked()), sample_cov(sss(meg.noise_raw()))


@pytest.mark.parametrize("recorded", [True, False])
def test_sss(meg, after_sss, recorded, tmp_path):
    evoked, cov = after_sss
    rank = mne.compute_rank(evoked, rank="info")["meg"]
    if not recorded:
        evoked = mne.EvokedArray(evoked.data, meg.info, evoked.tmin)
    evoked, cov = round_trip(evoked, cov, tmp_path)
    assert quietly(evoked, meg.forward, cov).rank == rank < 81
    assert_two(evoked, meg.forward, cov)


@pytest.mark.parametrize("kind", ["before", "ad hoc", "absent"])
def test_sss_with_a_covariance_of_higher_rank(meg, after_sss, kind):
    cov = {"before": meg.cov, "ad hoc": mne.make_ad_hoc_cov(meg.info), "absent": None}[
        kind
    ]
    assert quietly(after_sss[0], meg.forward, cov).rank < 81
    assert_two(
        after_sss[0],
        meg.forward,
        cov,
        ("dipoles", "fratio", "rmt", "mdl"),
    )


def test_runs_pooled_at_different_ranks(meg):
    runs = [{"regularize": None}, {"int_order": 7}]
    evoked = mne.combine_evoked(
        [sss(meg.evoked(seed=k), **run) for k, run in enumerate(runs)], "equal"
    )
    first, second = (
        sample_cov(sss(meg.noise_raw(seed=9 + k), **run)) for k, run in enumerate(runs)
    )
    assert_two(evoked, meg.forward, first + second)


@pytest.mark.parametrize("cleaned_cov", [True, False])
def test_ica(eeg, cleaned_cov, tmp_path):
    noise, rng = eeg.noise_raw(), np.random.default_rng(0)
    artefacts = (
        1e-6 * rng.standard_normal((64, 2)) @ rng.laplace(size=(2, noise.n_times))
    )
    dirty = mne.io.RawArray(noise.get_data() + artefacts, eeg.info)
    ica = mne.preprocessing.ICA(2, random_state=0).fit(dirty, verbose="error")
    evoked = ica.apply(eeg.evoked(), exclude=[0, 1], verbose="error")
    cov = sample_cov(ica.apply(dirty.copy(), exclude=[0, 1]) if cleaned_cov else dirty)
    evoked, cov = round_trip(evoked.apply_baseline(), cov, tmp_path)
    assert quietly(evoked, eeg.forward, cov).rank <= 62
    assert_two(evoked, eeg.forward, cov)


@pytest.mark.parametrize(
    ("head", "cleaned_cov"), [("eeg", True), ("eeg", False), ("meg", False)]
)
def test_interpolated_channels(request, head, cleaned_cov):
    head = request.getfixturevalue(head)
    evoked, noise = head.evoked(), head.noise_raw()
    for inst in (evoked, noise) if cleaned_cov else (evoked,):
        inst.info["bads"] = [inst.ch_names[k] for k in (3, 20, 41)]
        inst.interpolate_bads(origin=(0, 0, 0.04), mode="fast")
    clean_rank = quietly(head.evoked(), head.forward, head.cov).rank
    assert quietly(evoked, head.forward, sample_cov(noise)).rank == clean_rank - 3
    assert_two(evoked, head.forward, sample_cov(noise))


@pytest.mark.parametrize("state", ["applied", "pending", "forgotten"])
def test_ssp(opm, state):
    projs = mne.compute_proj_raw(opm.noise_raw(2000), n_mag=3, verbose="error")
    evoked = opm.evoked().add_proj(projs)
    if state != "pending":
        evoked.apply_proj()
    if state == "forgotten":
        evoked = mne.EvokedArray(evoked.data, opm.info, evoked.tmin)
    assert quietly(evoked, opm.forward, opm.cov).rank == 97
    assert_two(evoked, opm.forward, opm.cov)


def test_a_sharp_filter_is_not_lost_rank(opm):
    evoked = opm.evoked()
    spectrum = np.fft.rfft(evoked.data)
    spectrum[:, 21:] = 0
    evoked.data = np.fft.irfft(spectrum)
    assert quietly(evoked, opm.forward, opm.cov).rank == 100


def test_stated_rank_and_regularisation(opm):
    assert quietly(opm.evoked(), opm.forward, opm.cov, rank={"mag": 80}).rank == 80
    plain, loaded = (
        quietly(opm.evoked(), opm.forward, opm.cov, method=FRATIO, reg=reg)
        for reg in (None, 1.0)
    )
    # Doubling the diagonal halves the whitened power.
    assert loaded.eigenvalues.sum() / plain.eigenvalues.sum() == pytest.approx(
        0.5, abs=0.03
    )
    assert loaded.n_sources == 2
    assert (
        quietly(
            opm.evoked(), opm.forward, mne.make_ad_hoc_cov(opm.info), reg=0.1
        ).n_sources
        == 2
    )


@pytest.mark.parametrize("given", ["epochs", "covariance"])
def test_regression_of_the_eyes_with_the_caps_own_channels(eeg, given):
    """Weights from other data leave a little of two directions, in noise and signal alike."""
    rng, times = np.random.default_rng(0), np.arange(-100, 200) / 1e3
    gain = eeg.forward["sol"]["data"]
    brain = gain[:, rng.choice(gain.shape[1], 300)] @ rng.normal(size=(20, 300, 300))
    noise = brain / brain.std() + 0.2 * rng.normal(size=brain.shape)
    noise -= noise.mean(axis=1, keepdims=True)
    signal = eeg.signal(times) - eeg.signal(times).mean(axis=0)
    places = np.array([channel["loc"][:3] for channel in eeg.info["chs"]])
    x, y, _ = (np.eye(64)[order] for order in places.argsort(axis=0).T)
    eyes = np.array([y[-1] + y[-2] - x[0] - x[-1], x[1] - x[-2]])
    weights = np.linalg.lstsq((eyes @ np.hstack(noise)).T, np.hstack(noise).T)[0].T
    cleaning = np.eye(64) - 0.97 * weights @ eyes
    data = 1e-5 * cleaning @ (noise + 0.2 * signal / signal.std())
    epochs = mne.EpochsArray(data, eeg.info, tmin=times[0], baseline=(None, 0))
    if given == "epochs":
        result = quietly(epochs, eeg.forward)
    else:
        cov = mne.Covariance(
            np.cov(np.hstack(1e-5 * cleaning @ noise)), epochs.ch_names, [], [], 5999
        )
        result = quietly(epochs.average(), eeg.forward, cov)
    assert (result.n_sources, result.rank) == (2, 61)
