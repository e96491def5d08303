"""A few sources in a volume, which MNE can turn into an image."""

from typing import Any

import mne
import numpy as np


class SparseVolSourceEstimate(mne.VolSourceEstimate):
    """An estimate at some of a volume's points. MNE's images need all of them."""

    def as_volume(self, src: Any, *args: Any, **options: Any) -> Any:
        """Return the image of :meth:`mne.VolSourceEstimate.as_volume`, which is 0 elsewhere."""
        if not isinstance(src, mne.SourceSpaces):
            return super().as_volume(src, *args, **options)
        vertices = [space["vertno"] for space in src]
        pairs = zip(vertices, self.vertices, strict=True)
        active = np.concatenate([np.isin(every, ours) for every, ours in pairs])
        data = np.zeros((len(active), len(self.times)))
        data[active] = self.data
        whole = mne.VolSourceEstimate(
            data, vertices, self.tmin, self.tstep, self.subject
        )
        return whole.as_volume(src, *args, **options)
