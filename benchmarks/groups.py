"""Check the default on real people's responses, for what any right count must satisfy."""

from dataclasses import replace

import numpy as np
from common import percent, report, run
from joblib import Parallel, delayed
from studies import COARSE, early_peak, plain_responses

FIRST_PART = 0.25  # Seconds.
ADDED_NOISE = 0.01  # Of the baseline's amplitude.
LARGEST, LATERAL = 500e-9, 0.02
LIKELY = 0.5
ROWS = {
    "found": "Has a source (%)",
    "explained": "Median power explained at the peak (%)",
    "grows": "No fewer sources than in the first 250 ms (%)",
    "steady": "Same count on a 9 mm grid, with the channels reversed, with 1% noise (%)",
    "plausible": "All moments under 500 nAm (%)",
    "sides": "Children's standard sounds with a source on each side (%)",
    "doubted": "Counts stated at under 0.5 (%)",
}


def twins(response, with_cov):
    """Yield cases that differ in nothing that should matter."""
    case, evoked = response.case(with_cov), response.evoked
    yield response.case(with_cov, COARSE)
    yield replace(case, inst=evoked.copy().reorder_channels(evoked.ch_names[::-1]))
    noisy, size = evoked.copy(), ADDED_NOISE * evoked.data[:, evoked.times <= 0].std()
    noisy.data += np.random.default_rng(0).normal(0, size, noisy.data.shape)
    yield replace(case, inst=noisy)


def explained(result, evoked):
    """Return the share of the early peak's power that the sources' fields span."""
    field = early_peak(evoked.copy().pick(result.info.ch_names))[0]
    basis = np.linalg.qr(result.topographies - result.topographies.mean(axis=0))[0]
    return np.sum((field @ basis) ** 2) / np.sum(field**2)


def checks(index, with_cov):
    """Return the outcome of each check that applies to one response."""
    response = plain_responses()[index]
    result = run(response.case(with_cov))
    count, x = result.n_sources, result.positions[:, 0]
    found = {
        "found": count > 0,
        "explained": explained(result, response.evoked) if count else 0.0,
        "grows": count >= run(response.case(with_cov, tmax=FIRST_PART)).n_sources,
        "steady": all(run(c).n_sources == count for c in twins(response, with_cov)),
        "doubted": result.count_probabilities[count] < LIKELY,
    }
    if count:
        found["plausible"] = abs(result.time_courses).max() < LARGEST
    if (response.study, response.evoked.comment) == ("children", "standard"):
        found["sides"] = x.min(initial=0) < -LATERAL and x.max(initial=0) > LATERAL
    return found


def column(outcomes):
    """Return the number of responses, and each row's figure."""
    values = {name: [one[name] for one in outcomes if name in one] for name in ROWS}
    values["explained"] = [np.median(values["explained"])]
    return [len(outcomes), *map(percent, values.values())]


if __name__ == "__main__":
    columns, indices = [["Responses", *ROWS.values()]], range(len(plain_responses()))
    for with_cov in False, True:
        jobs = (delayed(checks)(k, with_cov) for k in indices)
        columns.append(column(Parallel(n_jobs=-1)(jobs)))
    header = ["Check", "No covariance", "With one"]
    report("groups", header, list(zip(*columns, strict=True)))
