"""Make the shipped Neuromag table of F-ratio thresholds (about 3 minutes of CPU)."""

from pathlib import Path

import mne_nsources
from mne_nsources.simulation import make_info, make_sphere_forward

if __name__ == "__main__":
    info = make_info("neuromag")
    # The paper's cortex had more model error than a fine grid in an exact sphere, and
    # so do real heads. The coarsest grid in common use supplies about as much.
    forward = make_sphere_forward(info, spacing=10.0)
    table = mne_nsources.calibrate_thresholds(
        forward,
        info,
        None,
        snr_db=range(-10, 23, 4),
        max_sources=5,
        n_repeats=45,
        rng=0,
    )
    folder = Path(__file__).parents[1] / "mne_nsources" / "data"
    table.save(folder / "neuromag-thresholds.json", overwrite=True)
