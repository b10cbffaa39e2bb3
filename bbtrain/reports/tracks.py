"""A page of each track's depth and size over time."""

import numpy as np
from matplotlib.axes import Axes

from bbtrain.reports.page import Page, percent
from bbtrain.reports.plots import BAND_NOTE, BLACK, BLUE, ORANGE, new_figure, plot_band
from bbtrain.runtime.io.track_table import Tracks

MOST_PLOTTED, MOST_LISTED, MOST_POINTS = 12, 1000, 1000


def tracks_page(tracks: Tracks, estimator: str, smooth: bool = False) -> Page:
    """Plot the longest tracks, and list how each ended. The rows are in order of time."""
    page = Page(f"Tracks by {estimator}" + ", with hindsight" * smooth)
    if not len(tracks):
        return page.warning("There were no detections.")
    rows = sorted(tracks.rows_by_track(), key=len, reverse=True)
    if guessed := sum(tracks.size_from[own[-1]] == "guess" for own in rows):
        page.warning(
            f"Motion has not fixed the size of {guessed} of the {len(rows)} tracks. "
            "Their depth is little better than the guess."
        )
    plotted = rows[:MOST_PLOTTED]
    page.heading("Depth and size" if len(plotted) == len(rows) else f"The {len(plotted)} longest tracks")
    figure, axes = new_figure(len(plotted), 2, panel_size=(5.0, 2.0), squeeze=False)
    for own, (depth_axes, size_axes) in zip(plotted, axes, strict=True):
        track = tracks[own[:: -(-len(own) // MOST_POINTS)]]
        _plot_track(depth_axes, track, track.depth, "depth (m)")
        _plot_track(size_axes, track, track.sides[:, 0], "length (m)")
        depth_axes.set_title(f"Track {track.track[0]} {track.classes[0][:40]}", loc="left", fontsize=10)
    page.figure(figure, f"{BAND_NOTE} They are orange while the size rests on the guess, then blue.")
    page.heading(
        "At each track's end" if len(rows) <= MOST_LISTED else f"At the end of the {MOST_LISTED} longest"
    )
    header = ["Track", "Class", "Rows", "Time (s)", "Depth (m)", "Depth sigma"]
    header += ["Length (m)", "Width (m)", "Height (m)", "Size from"]
    return page.table(header, (_summary(tracks, own) for own in rows[:MOST_LISTED]))


def _plot_track(axes: Axes, track: Tracks, values: np.ndarray, label: str) -> None:
    """Depth is size times a well-known ratio, so the two share one relative uncertainty."""
    seconds = track.t - track.t[0]
    for shown, colour in ((track.size_from != "guess", BLUE), (track.size_from == "guess", ORANGE)):
        joined = shown | np.r_[False, shown[:-1]]
        plot_band(axes, seconds, values, track.depth_sigma / track.depth, where=joined, color=colour)
    axes.plot(seconds, values, color=BLACK, lw=1.2, marker="." if len(values) < 30 else None)
    axes.set(xlabel="time since first seen (s)", ylabel=label)
    if (top := 2 * np.nanmax(values, initial=0.0)) > 0:
        axes.set_ylim(0, min(top, axes.get_ylim()[1]))


def _summary(tracks: Tracks, rows: np.ndarray) -> list[object]:
    first, last = rows[0], rows[-1]
    return [
        tracks.track[last], tracks.classes[first], len(rows), tracks.t[last] - tracks.t[first],
        tracks.depth[last], percent(tracks.depth_sigma[last] / tracks.depth[last]), *tracks.sides[last],
        tracks.size_from[last],
    ]  # fmt: skip
