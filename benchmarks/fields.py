"""The fields of real brains: independent components of EEG that one dipole nearly fits.

No head model made them, so they err as real fields do. One may in truth be two synchronous
patches, but nobody would report it as two.
"""

import re
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from . import heads, recordings
from .common import on_disk

MAX_MISFIT = 0.07
# In metres. A dipole at the source space's edge is a muscle's, the heart's or a contact's.
LEAST_DEPTH = 0.008
# A map whose dipole lies this low and this far forward is the eyes', in metres.
EYES_BELOW, EYES_BEYOND = 0.05, 0.04
# The cross-validation leaves out the people of one fold at a time.
FOLDS = {"01": 0, "visual": 0, "26": 1, "priming": 1, "02": 2, "03": 2, "cueing": 2}
SHIPPED_PEOPLE = "01", "26", "02"  # As fields.npz numbers them.


@dataclass(frozen=True)
class RealField:
    """The ``values`` at some electrodes, by name, and the ``place`` of their best dipole."""

    person: str
    values: dict[str, float]
    place: np.ndarray

    def at(self, names):
        """Return the field at some of its electrodes."""
        return np.array([self.values[name] for name in names])

    def mirrored(self):
        """Swap left and right, which gives the field of another brain."""
        values = {_opposite(name): value for name, value in self.values.items()}
        return replace(self, values=values, place=self.place * [-1, 1, 1])


def _opposite(name):
    return re.sub(r"\d+", lambda n: str(int(n[0]) + (1 if int(n[0]) % 2 else -1)), name)


def _recording(person):
    """Return a person's EEG at those of the 64 electrodes that it has on both sides."""
    if person in heads.PEOPLE:
        inst = recordings.ongoing(person)
    else:
        inst = (
            recordings.visual_raw() if person == "visual" else recordings.trials(person)
        )
    inst = inst.copy().pick("eeg").filter(2, None, method="iir")
    spelled = {name.lower(): name for name in heads.head("eeg").info.ch_names}
    names = [spelled.get(name.lower()) for name in inst.ch_names]
    kept = [k for k, name in enumerate(names) if name and _opposite(name) in names]
    data = inst.get_data(kept)
    data = np.hstack(data) if data.ndim == 3 else data
    return [names[k] for k in kept], data - data.mean(axis=0)


def _components(data):
    """Return the maps of FastICA as columns."""
    from sklearn.decomposition import FastICA

    sizes = np.linalg.svd(data, compute_uv=False)
    rank = min(np.sum(sizes > 1e-3 * sizes[0]), 40)
    return FastICA(rank, max_iter=1000, random_state=0).fit(data.T / data.std()).mixing_


def _dipolar(person, names, maps):
    """Yield the maps that one dipole in the brain fits, at the sensors and in a sphere."""
    forward = heads.head("eeg").forward()
    gain = forward["sol"]["data"][[forward.ch_names.index(name) for name in names]]
    gain = (gain - gain.mean(axis=0)).reshape(len(names), -1, 3).swapaxes(0, 1)
    centre = forward["source_rr"].mean(axis=0)
    radius = np.linalg.norm(forward["source_rr"] - centre, axis=1).max()
    bases = np.linalg.qr(gain)[0]
    for field in (maps - maps.mean(axis=0)).T:
        shares = np.sum((field @ bases) ** 2, axis=1) / (field @ field)
        place = forward["source_rr"][shares.argmax()]
        is_eyes = place[2] < EYES_BELOW and place[1] > EYES_BEYOND
        is_deep = np.linalg.norm(place - centre) < radius - LEAST_DEPTH
        if shares.max() > 1 - MAX_MISFIT and is_deep and not is_eyes:
            yield RealField(person, dict(zip(names, field, strict=True)), place)


def _make():
    found = []
    for person in FOLDS:
        names, data = _recording(person)
        found += _dipolar(person, names, _components(data))
    given = np.load(recordings.path_of("people/fields.npz"))
    names = heads.head("eeg").info.ch_names
    for k, person in enumerate(SHIPPED_PEOPLE):
        found += _dipolar(person, names, given["eeg"][:, given["person"] == k])
    return found


@cache
def real_fields():
    """Return everyone's fields."""
    return on_disk("fields", _make)
