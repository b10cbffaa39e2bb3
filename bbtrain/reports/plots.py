"""Figures that need no screen and share no state."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, BLACK = "#1f6fb2", "#c9752b", "#222222"
FROM_ABOVE = {
    "xlabel": "x (m)",
    "ylabel": "y (m)",
    "title": "From above",
    "aspect": "equal",
    "adjustable": "datalim",
}
BAND_NOTE = "Bands are two standard deviations each way."
WIDEST_BAND = 1.5  # In the logarithm. A diverged filter's band would otherwise hide its line.


def new_figure(
    rows: int = 1, columns: int = 1, panel_size: tuple[float, float] = (4.2, 3.0), **subplots: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, shaped as `pyplot.subplots` shapes them. `panel_size` is in inches."""
    figure = Figure(figsize=(panel_size[0] * columns, panel_size[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, **subplots)
    for panel in figure.axes:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plot_band(
    axes: Axes, times: np.ndarray, values: np.ndarray, relative_sigma: np.ndarray, **style: Any
) -> None:
    """The band of BAND_NOTE around a depth or a size. It is taken in the logarithm, so stays positive."""
    factor = np.exp(np.fmin(2 * relative_sigma, WIDEST_BAND))
    axes.fill_between(times, values / factor, values * factor, alpha=0.2, linewidth=0, **style)
