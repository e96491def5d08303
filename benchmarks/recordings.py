"""The default on real recordings of people, beside what the literature expects."""

import mne
import scenarios as s
from common import report, run
from people import sample_meg
from scenarios import Case
from studies import sphere_forward

from mne_nsources import estimate_epochs
from mne_nsources.results.summaries._count import count_text

SAMPLE = {
    "Left Auditory": "Both temporal lobes, near 90 ms",
    "Right Auditory": "Both temporal lobes, near 90 ms",
    "Left visual": "The right occipital lobe, at 90-130 ms",
    "Right visual": "The left occipital lobe, at 90-130 ms",
}


def meg_cases():
    """Yield the name, the expected answer and the case of each MEG recording."""
    (evoked,), cov = s.recorded("auditory")
    case = Case(evoked, s.auditory_forward(7.0), cov, 0.1, 0.13)
    yield "Beeps, MEG, 100-130 ms", "Both temporal lobes", case
    evokeds, forward, cov = sample_meg()
    for evoked in evokeds:
        name = f"Sample, MEG, {evoked.comment.lower()}, {evoked.nave} trials"
        yield name, SAMPLE[evoked.comment], Case(evoked, forward, cov)


def eeg_cases():
    """Yield the same for each EEG recording."""
    folder = s.data_folder() / "people"
    (tones,) = mne.read_evokeds(folder / "tones-ave.fif")
    case = Case(tones, sphere_forward(tones.info), None, 0.07, 0.13)
    yield "Tones, EEG, 70-130 ms", "Both temporal lobes", case
    (nerve,) = mne.read_evokeds(folder / "median_nerve-ave.fif")
    expected = "A deep source near 14 ms, and the left sensory cortex at 20-35 ms"
    yield (
        "Right median nerve, EEG",
        expected,
        Case(nerve, sphere_forward(nerve.info), None),
    )
    spikes = mne.read_epochs(folder / "spikes-epo.fif")
    case = Case(spikes, sphere_forward(spikes.info), None, -0.03, 0)
    yield (
        "Five spikes, EEG, the 30 ms up to the peak",
        "The left anterior temporal lobe",
        case,
    )
    raw = mne.io.read_raw_fif(s.data_folder() / "eeg" / "visual_raw.fif").pick("eeg")
    events, _ = mne.events_from_annotations(raw, {"square": 1})
    epochs = mne.Epochs(raw, events, preload=True)
    case = Case(
        epochs, sphere_forward(raw.info), mne.compute_covariance(epochs, tmax=0)
    )
    yield "Visual targets, EEG", "A widespread P300, so at least one", case


def place(position):
    """Return a position in whole millimetres."""
    return "({}, {}, {})".format(*(round(1e3 * x) for x in position))


def row(name, expected, case):
    """Return what the default says of one recording."""
    result = run(case)
    sources = [
        f"{place(result.positions[k])} at {1e3 * result.latencies[k]:.0f} ms"
        for k in result.latencies.argsort()
    ]
    doubts = [text.split(":")[0].split(".")[0] + "." for text in result.warnings]
    return [
        name,
        expected,
        count_text(result),
        ", ".join(sources) or "None",
        " ".join(dict.fromkeys(doubts)) or "None",
    ]


def focus_rows():
    """Yield the foci of the five spikes, counted one by one, for several windows."""
    spikes = mne.read_epochs(s.data_folder() / "people" / "spikes-epo.fif")
    forward = sphere_forward(spikes.info)
    for tmin, tmax in (-0.03, 0), (-0.05, 0.05), (-0.1, 0.3):
        found = estimate_epochs(spikes, forward, tmin=tmin, tmax=tmax, verbose="error")
        yield [
            f"{1e3 * tmin:.0f} to {1e3 * tmax:.0f}",
            ", ".join(map(str, found.counts)),
            ", ".join(map(place, found.foci)),
        ]


if __name__ == "__main__":
    header = ["Recording", "Expected", "Our count"]
    header += ["Our sources (head x, y, z in mm)", "Our warnings"]
    report("recordings", header, [row(*c) for c in (*meg_cases(), *eeg_cases())])
    header = ["Window (ms)", "Count of each spike", "Foci (head x, y, z in mm)"]
    report("recordings_foci", header, list(focus_rows()))
