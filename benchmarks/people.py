"""The default on real people, whose true counts nobody knows."""

from dataclasses import replace

import mne
import numpy as np
from scipy.linalg import orth

from mne_nsources import estimate_epochs
from mne_nsources.results._tables import count_text

from . import heads, recordings
from .common import SEED, Case, each, percent, report, with_error
from .heads import sphere_forward
from .recordings import early_peak, path_of, plain_responses

FIRST_PART = 0.25  # Seconds.
ADDED_NOISE = 0.01  # Of the baseline's amplitude.
LARGEST, LATERAL = 500e-9, 0.02
CHECKS = {
    "found": "Has a source (%)",
    "explained": "Power explained at the peak (%)",
    "grows": "No fewer sources than in the first 250 ms (%)",
    "steady": "Same count on a 9 mm grid, and with the channels reversed and 1% noise (%)",
    "plausible": "All moments under 500 nAm (%)",
    "sides": "Children's standard sounds with a source on each side (%)",
    "doubted": "Counts stated at under 0.5 (%)",
}
RETESTED = "cueing", "priming", "targets"
N_SPLITS = 6
# A response is plain if two quarters of the trials correlate so well.
PLAIN = 0.5
GIVEN = {
    "epochs": "The trials",
    "cov": "Their average and covariance",
    "average": "Their average alone",
}
SAMPLE = {
    "Left Auditory": "Both temporal lobes, near 90 ms",
    "Right Auditory": "Both temporal lobes, near 90 ms",
    "Left visual": "The right occipital lobe, at 90-130 ms",
    "Right visual": "The left occipital lobe, at 90-130 ms",
}


def response_case(index, with_cov, spacing=7.5):
    """Return the bare call on one plain response."""
    response = plain_responses()[index]
    forward = sphere_forward(response.study, response.evoked.info, spacing)
    return Case(response.evoked, forward, response.cov if with_cov else None)


def _checks(index, with_cov):
    """Return the outcome of each check that applies to one response."""
    case = response_case(index, with_cov)
    evoked, result = case.inst, case.run()
    count, x = result.n_sources, result.positions[:, 0]
    noisy = evoked.copy().reorder_channels(evoked.ch_names[::-1])
    size = ADDED_NOISE * evoked.data[:, evoked.times <= 0].std()
    noisy.data += np.random.default_rng(0).normal(0, size, noisy.data.shape)
    twins = response_case(index, with_cov, 9.0), replace(case, inst=noisy)
    field = early_peak(evoked.copy().pick(result.ch_names))[0]
    found = {
        "found": count > 0,
        "explained": np.sum((field @ _span(result)) ** 2) / (field @ field),
        "grows": count >= case.run(tmax=FIRST_PART).n_sources,
        "steady": all(twin.run().n_sources == count for twin in twins),
        "doubted": result.count_probabilities[count] < 0.5,
    }
    if count:
        found["plausible"] = abs(result.time_courses).max() < LARGEST
    if (plain_responses()[index].study, evoked.comment) == ("children", "standard"):
        found["sides"] = x.min(initial=0) < -LATERAL and x.max(initial=0) > LATERAL
    return found


def _span(result):
    """Return orthonormal columns for the sources' fields in the average reference."""
    fields = result.topographies - result.topographies.mean(axis=0)
    return orth(fields) if fields.size else fields


def responses():
    """Check the responses of 61 people for what any right count must satisfy."""
    indices = range(len(plain_responses()))
    columns = [["Responses", *CHECKS.values()]]
    for with_cov in False, True:
        found = each(_checks, [(k, with_cov) for k in indices])
        scores = [with_error(one[c] for one in found if c in one) for c in CHECKS]
        columns.append([len(found), *scores])
    report("groups", ["Check", "No covariance", "With one"], zip(*columns, strict=True))


def halves(person, condition, split):
    """Return the cases of two random halves of one condition's trials."""
    epochs = recordings.trials(person)[condition]
    first = np.random.default_rng([SEED, split]).permutation(len(epochs)) % 2 == 0
    forward = sphere_forward(person, epochs.info)
    return [Case(epochs[mask], forward) for mask in (first, ~first)]


def _quarters(half, names):
    """Return the averages of the even and of the odd trials, in the average reference."""
    trials = half.get_data(names, tmin=0)
    trials -= trials.mean(axis=1, keepdims=True)
    return [trials[k::2].mean(axis=0) for k in (0, 1)]


def _retested(given, *which):
    """Return, for each half, what it explains in the other, if it is plain, and its count."""
    both, rows = halves(*which), []
    for own, other in both, both[::-1]:
        result = own.as_given(given).run()
        even, odd = _quarters(other.inst, result.ch_names)
        shared = np.vdot(_span(result).T @ even, _span(result).T @ odd) / np.vdot(
            even, odd
        )
        quarters = np.reshape(_quarters(own.inst, result.ch_names), (2, -1))
        is_plain = np.corrcoef(quarters)[0, 1] > PLAIN
        rows.append((np.clip(shared, 0, 1), is_plain, result.n_sources))
    return rows


def retest():
    """Fit half of a real person's trials, and test the model on the other half."""
    splits = [
        (person, condition, split)
        for person in RETESTED
        for condition in recordings.trials(person).event_id
        for split in range(N_SPLITS)
    ]
    rows = []
    for given, name in GIVEN.items():
        found = each(_retested, [(given, *which) for which in splits])
        shares, plain, counts = np.reshape(found, (-1, 3)).T
        medians = np.median(shares.reshape(-1, 2 * N_SPLITS), axis=1)
        silent = with_error(counts[plain > 0] == 0)
        rows.append([name, with_error(medians), silent, f"{counts.mean():.1f}"])
    header = ["Given", "Repeating power that is explained (%)"]
    report(
        "retest", [*header, "Plain responses counted as none (%)", "Mean count"], rows
    )


def _spikes():
    spikes = mne.read_epochs(path_of("people/spikes-epo.fif"))
    return Case(spikes, sphere_forward("spikes", spikes.info))


def known_cases():
    """Yield the name, the expected answer and the case of each recording that has one."""
    yield "Beeps, MEG, 100-130 ms", "Both temporal lobes", heads.auditory_peak()
    cov = mne.read_cov(recordings.sample_file("-cov"))
    for evoked in mne.read_evokeds(recordings.sample_file("-ave"), baseline=(None, 0)):
        name = f"Sample, MEG, {evoked.comment.lower()}, {evoked.nave} trials"
        case = Case(evoked.pick("meg"), heads.sample_forward(1), cov)
        yield name, SAMPLE[evoked.comment], case
    (left,) = mne.read_evokeds(path_of("people/left_auditory-ave.fif"))
    for name, picks in ("MEG", "meg"), ("MEG and EEG", None):
        case = Case(left, heads.sample_forward(3), cov, {"picks": picks})
        yield f"Sample, {name}, left auditory, 55 trials", SAMPLE[left.comment], case
    (tones,) = mne.read_evokeds(path_of("people/tones-ave.fif"))
    case = Case(
        tones, sphere_forward("tone", tones.info), None, {"tmin": 0.07, "tmax": 0.13}
    )
    yield "Tones, EEG, 70-130 ms", "Both temporal lobes", case
    (nerve,) = mne.read_evokeds(path_of("people/median_nerve-ave.fif"))
    expected = "A deep source near 14 ms, and the left sensory cortex at 20-35 ms"
    yield (
        "Right median nerve, EEG",
        expected,
        Case(nerve, sphere_forward("nerve", nerve.info)),
    )
    for tmin, tmax in (-30, 0), (-50, 50):
        case = replace(_spikes(), options={"tmin": tmin / 1e3, "tmax": tmax / 1e3})
        yield (
            f"Five spikes, EEG, {tmin} to {tmax} ms",
            "The left anterior temporal lobe",
            case,
        )
    epochs = recordings.trials("visual")
    case = Case(epochs, sphere_forward("visual", epochs.info))
    yield "Visual targets, EEG", "A widespread P300, so at least one", case


def _place(position):
    return "({}, {}, {})".format(*(round(1e3 * x) for x in position))


def _known_row(name, expected, case):
    result = case.run()
    sources = [
        f"{_place(result.positions[k])} at {1e3 * result.latencies[k]:.0f} ms"
        for k in result.latencies.argsort()
    ]
    doubts = [text.split(":")[0].split(".")[0] + "." for text in result.warnings]
    found = ", ".join(sources) or "None", " ".join(dict.fromkeys(doubts)) or "None"
    return [name, expected, count_text(result), *found]


def _focus_rows():
    case = _spikes()
    for tmin, tmax in (-30, 0), (-50, 50), (-100, 300):
        window = {"tmin": tmin / 1e3, "tmax": tmax / 1e3}
        found = estimate_epochs(case.inst, case.forward, **window, verbose="error")
        counts, foci = map(str, found.counts), map(_place, found.foci)
        yield [f"{tmin} to {tmax}", ", ".join(counts), ", ".join(foci)]


def rhythm_cases():
    """Yield the name and the case of closing the eyes, and of clenching a fist."""
    forward = heads.head("eeg").forward()
    for person in "02", "26", "03":
        closed, opened = (recordings.rest(person, eyes) for eyes in ("closed", "open"))
        for noise, words in (opened, "open"), (None, "the sidebands"):
            name = f"Person {int(person)}, eyes closed against {words}, 8-13 Hz"
            yield (
                name,
                Case(closed, forward, None, {"fmin": 8, "fmax": 13, "noise": noise}),
            )
    events, codes = mne.events_from_annotations(raw := recordings.fist())
    for hand in "left", "right":
        epochs = mne.Epochs(raw, events, codes[hand], -3, 3.5)
        name = f"Person 26, {hand} fist against the 3 s before, 15-28 Hz"
        yield name, Case(epochs, forward, None, {"fmin": 15, "fmax": 28, "tmin": 0.5})


def _rhythm_row(name, case):
    result = case.run()
    first = f"{_place(result.positions[0])} at {result.frequencies[0]:.0f} Hz"
    ratio = f"{result.power_ratios[0]:.2g}"
    return [name, result.n_sources, first, ratio, percent([result.unexplained])]


def literature():
    """Set single recordings beside what the literature expects of them."""
    header = ["Recording", "Expected", "Our count"]
    header += ["Our sources (head x, y, z in mm)", "Our warnings"]
    report("recordings", header, [_known_row(*one) for one in known_cases()])
    header = ["Window (ms)", "Count of each spike", "Foci (head x, y, z in mm)"]
    report("recordings_foci", header, _focus_rows())
    header = ["Recording", "Count", "Strongest source (head x, y, z in mm)"]
    header += ["Its power ratio", "Unexplained (%)"]
    report("rhythms_people", header, [_rhythm_row(*one) for one in rhythm_cases()])
