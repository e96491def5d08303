"""Figures show the result's own numbers."""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from helpers import (
    FRATIO,
    method_id,
    quietly,
)
from matplotlib.colors import to_rgba

from mne_nsources import estimate, estimate_windows


@pytest.mark.parametrize("count", [0, 2])
@pytest.mark.parametrize(
    "method", ["dipoles", FRATIO, "rmt", "mdl", "spe"], ids=method_id
)
def test_every_plot_draws_with_labels(eeg, method, count):
    result = quietly(eeg.evoked(count), eeg.forward, eeg.cov, method=method)
    for plot in (
        result.plot,
        result.plot_time_courses,
        result.plot_residuals,
        result.plot_spectrum,
    ):
        figure = plot()
        figure.canvas.draw()
        assert figure.axes[0].get_xlabel() and figure.axes[0].get_ylabel()
    # A curve, a map and its bar.
    assert len(result.plot_overview().axes) == 2 + 3 * count
    assert result.plot().axes[0].get_title().startswith(f"{count} sources")
    # The residual and the colour bar.
    assert len(result.plot_topomap().axes) == count + 2


def test_the_overview_tells_the_warnings_and_the_detection_limit(eeg):
    result = quietly(eeg.evoked(1), eeg.forward, eeg.cov)
    result.warnings = ["Poor fit: $x$. Some advice."]
    warned, told = (text.get_text() for text in result.plot_overview().axes[-1].texts)
    assert warned == "Warning: Poor fit: $x$."
    limit = float(told.removeprefix("Detection limit at median depth: ").split()[0])
    assert limit == pytest.approx(1e9 * result.peak_detection_limit, rel=0.01)


def test_sources_keep_their_colours_and_units(meg):
    result = estimate(meg.evoked(), meg.forward, meg.cov)
    _, axes = plt.subplots()
    assert result.plot_time_courses(axes=axes) is axes.figure
    lines = axes.get_legend_handles_labels()[0]
    np.testing.assert_allclose(
        [line.get_ydata() for line in lines], 1e9 * result.time_courses
    )
    dots = result.plot_dipoles().axes[0].get_legend_handles_labels()[0]
    np.testing.assert_allclose(
        [dot.get_xydata()[0] for dot in dots], 1e3 * result.positions[:, :2]
    )
    titles = [axes.title for axes in result.plot_topomap().axes[:2]]
    colours = [
        [to_rgba(item.get_color()) for item in items] for items in (lines, dots, titles)
    ]
    assert colours[0] == colours[1] == colours[2] and len(set(colours[0])) == 2


def test_the_decision_shows_the_chance_of_at_least_each_count(opm):
    result = quietly(opm.evoked(2), opm.forward, opm.cov)
    drawn = np.vstack([line.get_xydata() for line in result.plot().axes[0].lines])
    for k in 1, 2, 3:
        point = k, result.count_probabilities[k:].sum()
        assert np.isclose(drawn, point).all(axis=1).any()


def test_the_noise_edge_parts_sources_from_noise(eeg):
    result = estimate(eeg.evoked(), None, eeg.cov)
    assert result.noise_edge == pytest.approx((1 + np.sqrt(63 / 200)) ** 2, rel=0.05)
    labels = result.plot_spectrum().axes[0].get_legend_handles_labels()[1]
    assert labels[-2:] == ["Edge of white noise", "Count: 2"]


def test_series_plot(eeg):
    series = estimate_windows(eeg.evoked(), None, eeg.cov, duration=0.1)
    counts, edges, _ = series.plot().axes[0].patches[0].get_data()
    np.testing.assert_allclose([*counts, *edges], [2, 2, 0, 0.1, 0.2], atol=1e-9)


def test_report_keeps_text_as_text(eeg, tmp_path):
    evoked = eeg.evoked(0)
    evoked.comment = '<b>a/b</b> "$x_$"'
    report = mne.Report()
    estimate(evoked, eeg.forward, eeg.cov).add_to_report(report)
    report.save(tmp_path / "r.html", open_browser=False)
    html = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert (
        "<b>a/b" not in html
        and "&lt;b&gt;a/b&lt;/b&gt;" in html
        and "&amp;lt;b" not in html
    )
    assert html.count("data:image/png") >= 6
    assert plt.get_fignums() == []
