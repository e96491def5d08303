"""The cases on which ``sensitivity.py`` tries each variant of the default."""

from dataclasses import dataclass
from functools import cache

import artefacts
import mne
import numpy as np
import people
import retest
import rhythms
import scenarios
import shared
from studies import COARSE, STUDIES, plain_responses, read_study, sphere_forward

from mne_nsources.fitting._dipole import fields
from mne_nsources.methods._dipolar import dipole_limit
from mne_nsources.methods.dipoles._detectors import search, with_own_noise
from mne_nsources.methods.dipoles._group import count_shared
from mne_nsources.prepare._recording import Recording
from mne_nsources.prepare._setup import Setup, window_span
from mne_nsources.selection._select import select

THRESHOLD, FEW = 2.0, 4
PERSONS = "02", "26", "03"
HALVES = ("eeg", 4, 1), ("meg", 4, 1), ("eeg", 300, 1), ("eeg", 60, 3)
STRONG = 100, 1000  # Times the noise, as in an average of very many trials.
FEW_PEOPLE = 5
LARGE_SPIKE = 2e-3  # In volts.


@dataclass(frozen=True)
class Whole:
    """A case whose ``score`` runs the whole method, detectors and selector alike."""

    score: object


def prepared(case, **options):
    """Return a function that detects, the gain, the most dipoles, and the channels."""
    setup = Setup(case.forward, case.noise_cov, **options)
    span = window_span(case.inst, setup, case.tmin, case.tmax)
    recording = Recording(case.inst, setup, span)
    problem = with_own_noise(recording.problem(span))

    def detect():
        return search(problem, THRESHOLD).detection

    return detect, problem.gain, dipole_limit(problem, None), recording.info.ch_names


def is_count(truth):
    """Return the score of a case whose count is known."""
    return lambda selection, _: len(selection.sources) == truth


def planted(k, rng):
    """Return 1 to 4 responses: in EEG, in Epochs, in MEG, and with real time courses."""
    truth, kind = 1 + k % 4, k // 4 % 4
    if kind == 3:
        return prepared(people.lasting(truth, rng, with_cov=False)), is_count(truth)
    case = people.person(truth, rng, "meg" if kind == 2 else "eeg", epochs=kind == 1)
    return prepared(case), is_count(truth)


def strong(k, rng):
    """Return 1 to 3 EEG responses that are so strong that the head model's error shows."""
    truth = 1 + k % 3
    return prepared(people.person(truth, rng, sizes=STRONG)), is_count(truth)


def wrong_head(k, rng):
    """Return phantom dipoles, or simulated ones that are fitted in a wrong head."""
    truth, kind = 1 + k % 3, k // 3 % 4
    if kind < 2:
        return prepared(scenarios.phantom(truth + 2, rng)), is_count(truth + 2)
    options = {"array": "eeg", "radius": 0.005} if kind == 2 else {"radius": 0.01}
    return prepared(scenarios.wrong_head(truth, rng, **options)), is_count(truth)


def rhythm(k, rng):
    """Return 0 to 4 rhythms in EEG, and in one case of five spikes beside them."""
    truth, design = k % 5, ("rise", "raw", "fall", "bare")[k // 5 % 4]
    inst, options, _ = rhythms.draw(design, "eeg", truth, rng)
    if design == "bare" and truth in (1, 2):
        inst, truth = rhythms.with_spikes(inst, rng), truth + 1
    case = scenarios.Case(inst, people.users_forward("eeg"), None)
    return prepared(case, **options), is_count(truth)


def large_spikes(k, rng):
    """Return one or two rhythms, and spikes of 2 mV that must not hide them."""
    truth = 1 + k % 2
    raw, options, _ = rhythms.draw("bare", "eeg", truth, rng)
    raw = rhythms.with_spikes(raw, rng, LARGE_SPIKE)
    case = scenarios.Case(raw, people.users_forward("eeg"), None)
    return prepared(case, **options), is_count(truth + 1)


def _shared_count(truth, group, band=None):
    """Return the case of a simulated group, which is right if it shares so many sources."""
    lists = [own if isinstance(own, list) else [own] for own in group.values()]
    data, space = shared.mapped(lists, band or (None, None))
    return Whole(
        lambda: (
            len(count_shared(data, space, shared.ALPHA, None, band).sources) == truth
        )
    )


def group(k, rng):
    """Return 16 people who share 1 to 4 sources."""
    truth = 1 + k % 4
    return _shared_count(truth, people.group(truth, rng)[0])


def small_group(_, rng):
    """Return a few people who share nothing."""
    return _shared_count(0, people.group(0, rng, FEW_PEOPLE)[0])


def group_rhythm(k, rng):
    """Return 16 people who share 0 or 1 falling rhythms, and each have one of their own."""
    truth = k % 2
    found = rhythms.group(truth, rng, falls=True, private_changes=True)[0]
    return _shared_count(truth, found, rhythms.ALPHA)


@cache
def real_study(name):
    """Return the data of a study's people, and their common space."""
    return shared.mapped(read_study(name))


def without_one(k, _):
    """Return a real study, whose sources should stay when one person is left out."""
    data, space = real_study(STUDIES[k % len(STUDIES)])
    others = np.delete(data, k // len(STUDIES), axis=0)

    def score():
        places = shared.places(data, space), shared.places(others, space)
        return shared.found_again(*places, shared.AGAIN).mean()

    return Whole(score)


def study_halves(_, rng):
    """Return two halves of the adults, whose two strongest sources should agree."""
    data, space = real_study("adults")
    halves = np.split(rng.permutation(len(data)), 2)

    def score():
        one, other = (shared.places(data[half], space) for half in halves)
        return shared.found_again(one[:2], other, shared.IN_HALVES).sum() / 2

    return Whole(score)


def noise(k, rng):
    """Return real EEG at random times: 2 s, 0.5 s or 60 ms, and with a covariance or none."""
    case = scenarios.random_eeg(0, rng, tmax=(2.0, 0.5, 0.06)[k % 3])
    case.noise_cov = case.noise_cov if k % 2 else None
    return prepared(case), is_count(0)


def short_baseline(k, rng):
    """Return real EEG at random times, with a baseline of 100 or 200 ms."""
    info, data, forward = ongoing(k % 3)
    before = (16, 32)[k // 3 % 2]
    length = before + 129
    trials = np.stack(
        np.split(
            data[:, : data.shape[1] // length * length], data.shape[1] // length, axis=1
        )
    )
    # As a user would, keep the quietest. Random signs make sure that nothing is common to them.
    trials = trials[
        np.argsort(np.ptp(trials, axis=2).max(axis=1))[: 2 * len(trials) // 3]
    ]
    trials *= rng.choice([-1, 1], (len(trials), 1, 1))
    epochs = mne.EpochsArray(
        trials, info, tmin=-before / info["sfreq"], baseline=(None, 0)
    )
    cov = mne.compute_covariance(epochs, tmax=0) if k // 6 % 2 else None
    return prepared(scenarios.Case(epochs.average(), forward, cov)), is_count(0)


@cache
def ongoing(k):
    """Return the info, the data and the forward of a minute of rest on 32 electrodes."""
    raw = rhythms.rest(PERSONS[k], "open").del_proj().filter(0.1, 30)
    raw.pick(raw.ch_names[::2]).set_eeg_reference(projection=True)
    return raw.info, raw.get_data(), sphere_forward(raw.info)


def meg_noise(k, rng):
    """Return MEG noise whose covariance is from 20 baselines, or the phantom at rest."""
    if k % 3 == 2:
        return prepared(scenarios.phantom(0, rng)), is_count(0)
    return prepared(scenarios.filtered(0, rng, brain=k % 3 == 1)), is_count(0)


def no_rhythm(k, rng):
    """Return two halves of real noise: 4 s of EEG or MEG, 5 minutes, or one 3 times as loud."""
    sensors, seconds, louder = HALVES[k % len(HALVES)]
    (info, data), low = people.noise(sensors), rng.integers(*rhythms.LOWEST)
    length = round(2 * seconds * info["sfreq"])
    part = data[:, rng.integers(data.shape[1] - length) :][:, :length]
    task, rest = rhythms.alternate(part, round(rhythms.PIECE * info["sfreq"]))
    raw, rest = mne.io.RawArray(louder * task, info), mne.io.RawArray(rest, info)
    case = scenarios.Case(raw, people.users_forward(sensors), None)
    return prepared(case, fmin=low, fmax=low + rhythms.WIDTH, noise=rest), is_count(0)


def auditory(_, rng):
    """Return the real auditory peak in MEG, on some grid."""
    return prepared(scenarios.auditory(2, rng)), is_count(2)


def artefact(k, rng):
    """Return spikes near the eyes, blinks, or a loose electrode."""
    every = list(artefacts.SCENARIOS.values())
    scenario, options, truth = every[k % len(every)]
    return prepared(scenario(rng, **options)), is_count(truth)


def repeating(k, rng):
    """Return half of a person's trials, to be scored on the other half."""
    condition, given = k % 5, list(retest.GIVEN)[k // 5 % 3]
    half, other = retest.halves(condition, rng)

    def score(selection, names):
        whitener = selection.whitener
        topographies = whitener.colorer @ fields(selection.sources, whitener.rank)
        return retest.explained(topographies, names, other)

    return prepared(retest.as_given(given, condition, half)), score


def both_sides(k, _):
    """Return a child's response to a sound, which has a source in each hemisphere."""
    children = [r for r in plain_responses() if r.study == "children"]

    def score(selection, _):
        x = [source.position[0] for source in selection.sources]
        return min(x, default=0) < -0.02 and max(x, default=0) > 0.02

    return prepared(children[k].case()), score


def steady(k, _):
    """Return a real response, which should get the same count on a coarser grid."""
    response = plain_responses()[3 * k % len(plain_responses())]
    detect, gain, limit, _ = prepared(response.case(spacing=COARSE))

    def score(selection, _):
        gain.cache.pop("leadfield", None)
        twin = select(detect(), gain, THRESHOLD, limit, limit)
        return len(twin.sources) == len(selection.sources)

    return prepared(response.case()), score


def alpha(k, _):
    """Return 20 s with closed eyes, whose alpha has a few sources, the first at the back."""
    person, start = PERSONS[k % 3], 20 * (k // 3 % 3)
    closed, opened = (rhythms.rest(person, eyes) for eyes in ("closed", "open"))
    case = scenarios.Case(closed, rhythms.rest_forward(), None, start, start + 20)

    def score(selection, _):
        y = [source.position[1] for source in selection.sources]
        return 0 < len(y) <= FEW and y[0] < 0

    return prepared(case, fmin=8, fmax=13, noise=None if k // 9 else opened), score


# Each score's cases, and how many of them the rules and the constants get.
SCORES = {
    "Planted responses": (planted, 96, 16),
    "Strong responses": (strong, 24, 9),
    "Phantom and wrong heads": (wrong_head, 24, 9),
    "Rhythms": (rhythm, 30, 10),
    "Rhythms beside large spikes": (large_spikes, 8, 4),
    "Groups": (group, 24, 8),
    "Five people who share nothing": (small_group, 60, 20),
    "Groups' rhythms": (group_rhythm, 10, 4),
    "Real groups without one person": (without_one, 16, 4),
    "Real groups in halves": (study_halves, 16, 0),
    "Real noise": (noise, 180, 42),
    "Short baselines": (short_baseline, 180, 36),
    "MEG noise": (meg_noise, 24, 0),
    "Real noise in a band": (no_rhythm, 60, 16),
    "Auditory peak": (auditory, 8, 0),
    "Artefacts": (artefact, 40, 10),
    "Real trials, explained": (repeating, 45, 15),
    "Children, both sides": (both_sides, 16, 0),
    "Real people, steady": (steady, 18, 0),
    "Real alpha": (alpha, 18, 6),
}
