"""Figures that need no screen and share no state."""

from typing import Any

from matplotlib.figure import Figure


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
