"""The page of `bbtrain score`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bbtrain.evaluation.pairing import Paired
from bbtrain.evaluation.track_errors import Comparison
from bbtrain.reports.evaluation import add_track_figures
from bbtrain.reports.page import Page
from bbtrain.reports.plots import BAND_NOTE, BLACK, BLUE, FROM_ABOVE, new_figure, plot_band

_MOST_PLOTTED, _MOST_POINTS = 8, 3000


def score_page(lines: list[str], figures: Mapping[str, Any], paired: Mapping[str, Paired]) -> Page:
    page = Page("Tracks against the truth")
    for line in lines:
        page.text(line)
    add_track_figures(page, "Body", figures)
    for name, each in list(paired.items())[:_MOST_PLOTTED]:
        page.heading(name).figure(
            _figure(each.comparison), f"Black is the truth, and blue the track. {BAND_NOTE}"
        )
    return page


def _figure(comparison: Comparison) -> Figure:
    figure, ((above, depth, length), (height, position, velocity)) = new_figure(2, 3, panel_size=(3.8, 2.9))
    rows = slice(None, None, -(-len(comparison.times) // _MOST_POINTS))
    times, errors = (comparison.times - comparison.times[0])[rows], comparison.errors()
    dots: dict[str, Any] = {"marker": ".", "markersize": 1.5, "linestyle": ""}  # A line would bridge misses.
    for states, colour in ((comparison.truth, BLACK), (comparison.estimate, BLUE)):
        above.plot(*states.position[rows, :2].T, color=colour, **dots)
        for panel, values in (
            (depth, states.depth),
            (length, states.length),
            (height, states.position[:, 2]),
        ):
            panel.plot(times, values[rows], color=colour, **dots)
    found = comparison.estimate.depth[rows]
    plot_band(depth, times, found, comparison.depth_sigma[rows] / found, color=BLUE)
    position.plot(times, errors.position[rows], color=BLUE, **dots)
    velocity.plot(times, errors.velocity[rows], color=BLUE, **dots)
    above.set(**FROM_ABOVE)
    height.set(xlabel="time (s)", ylabel="z (m)")
    labels = "depth (m)", "length (m)", "position error (m)", "velocity error (m/s)"
    for panel, label in zip((depth, length, position, velocity), labels, strict=True):
        panel.set(xlabel="time (s)", ylabel=label, ylim=(0, None))
    depth.set_ylim(0, min(depth.get_ylim()[1], 2 * np.nanmax(found, initial=1e-3)))
    return figure
