"""Names for conditions: in files, and across the recordings of a study."""

import hashlib
import re
from collections import defaultdict

from ..prepare.group._names import WEIGHT
from ._job import Row


def file_labels(conditions: list[str]) -> list[str]:
    """Return distinct BIDS labels: letters and digits, and a hash where those fall short."""
    labels = []
    folded = [condition.casefold() for condition in conditions]
    for k, condition in enumerate(conditions):
        label = re.sub("[^A-Za-z0-9]", "", condition)[:40]
        if label != condition or not label or folded.count(folded[k]) > 1:
            repeat = conditions[:k].count(condition)
            label += hashlib.sha256(f"{repeat} {condition}".encode()).hexdigest()[:8]
        labels.append(label)
    return labels


def shared_labels(recordings: list[list[Row]]) -> None:
    """Give each row a ``condition_label`` that is the same in every recording.

    That is the comment without its weights. The pipeline writes conditions in one order,
    so a recording that has no trials of some event takes the label of those that do.
    """
    places: dict[tuple[str, int, int], list[Row]] = defaultdict(list)
    for rows in recordings:
        counted = [row for row in rows if "error" not in row]
        plain = [WEIGHT.sub("", row["condition"]) for row in counted]
        for k, (row, label) in enumerate(zip(counted, plain, strict=True)):
            # Contrasts can differ in their weights alone.
            repeat = plain[:k].count(label)
            row["condition_label"] = f"{label} ({repeat + 1})" if repeat else label
            places[row["task"], len(counted), k].append(row)
    for rows in places.values():
        labels = sorted({row["condition_label"] for row in rows})
        for row in rows:
            own = _events(row["condition_label"])
            row["condition_label"] = max(
                (w for w in labels if own <= _events(w)), key=len
            )


def _events(label: str) -> set[tuple[int, str]]:
    """Return a label's events, each with its sign once the brackets are multiplied out."""
    events = set()
    signs = [1]
    for term in re.split(r" (?=[+-] )", label):
        opening, name, closing = re.fullmatch(
            r"([-+( ]*)(.*?)(\)*)", term, re.S
        ).groups()  # type: ignore[union-attr]
        sign = signs[-1]
        for mark in opening:
            if mark == "-":
                sign = -sign
            elif mark == "(":
                signs.append(sign)
        # As in "tone (left)".
        own = min(name.count("(") - name.count(")"), len(closing))
        events.add((sign, name + ")" * max(own, 0)))
        signs = signs[: max(len(signs) - len(closing) + max(own, 0), 1)]
    return events
