"""Write a simulated stand-in for Brainstorm's Neuromag phantom recording.

Run as ``python tests/phantom_stand_in.py FOLDER``. MNE then finds it when
``MNE_DATASETS_BRAINSTORM_PATH`` is that folder.
"""

import sys
from pathlib import Path

import mne
import numpy as np

NAME = (
    "MNE-brainstorm-data/bst_phantom_elekta/kojak_all_200nAm_pp_no_chpi_no_ms_raw.fif"
)
N_TRIALS, PERIOD, ONSET = 8, 300, 120


def write_stand_in(folder):
    """Fire each of the 32 dipoles in turn: two cycles of 20 Hz, 200 nAm peak to peak."""
    info = mne.channels.read_meg_canonical_info("neuromag")
    info["description"] = "Simulated stand-in"  # The manual looks for this.
    positions, orientations = mne.dipole.get_phantom_dipoles("vectorview")
    src = mne.setup_volume_source_space(pos={"rr": positions, "nn": orientations})
    forward = mne.make_forward_solution(
        info, None, src, mne.make_sphere_model((0, 0, 0), None)
    )
    fields = np.einsum(
        "cki,ki->ck", forward["sol"]["data"].reshape(306, 32, 3), orientations
    )
    trial, trigger = np.zeros((2, PERIOD))
    trial[ONSET : ONSET + 100] = 100e-9 * np.sin(2 * np.pi * 20 * np.arange(100) / 1000)
    trigger[ONSET : ONSET + 10] = 1
    data = np.kron(fields, np.tile(trial, N_TRIALS))
    data += (
        6
        * np.sqrt(mne.make_ad_hoc_cov(info).data)[:, None]
        * np.random.default_rng(0).standard_normal(data.shape)
    )
    raw = mne.io.RawArray(data, info).rename_channels(
        lambda name: name.replace(" ", "")
    )
    codes = np.kron(np.arange(1, 33), np.tile(trigger, N_TRIALS))
    stim = mne.io.RawArray(codes[None], mne.create_info(["STI201"], 1000.0, "stim"))
    path = Path(folder) / NAME
    path.parent.mkdir(parents=True, exist_ok=True)
    raw.add_channels([stim], force_update_info=True).save(path)


if __name__ == "__main__":
    mne.set_log_level("WARNING")
    write_stand_in(sys.argv[1])
