"""Trees like those of mne-bids-pipeline, and the table of the study step."""

import csv

import mne

CONDITIONS = {"<b>a/b</b>": 1, "=1+1": 2}


def write_session(head, root, subject, session, old_names=False, conditions=CONDITIONS):
    folder = root / f"sub-{subject}" / f"ses-{session}" / "eeg"
    folder.mkdir(parents=True)
    stem = f"sub-{subject}_ses-{session}"
    shared = f"{stem}_task-t" if old_names else stem
    evokeds = [head.evoked(count) for count in conditions.values()]
    for evoked, name in zip(evokeds, conditions, strict=True):
        evoked.comment = name
    mne.write_evokeds(folder / f"{stem}_task-t_ave.fif", evokeds)
    mne.write_forward_solution(folder / f"{shared}_fwd.fif", head.forward)
    head.cov.save(folder / f"{shared}_proc-clean_cov.fif")
    if not old_names:
        (folder / f"{stem}_proc-clean_rank.json").write_text(
            '{"eeg": 60}', encoding="utf-8-sig"
        )
    (folder / f"{stem}_proc-ica+eog_ave.fif").touch()
    return folder / f"{stem}_task-t_ave.fif"


def table(out):
    with (out / "nsources.tsv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))
