"""The page that shows how well a calibration fits."""

from dataclasses import dataclass

import numpy as np

from bbtrain.reports.page import Page
from bbtrain.reports.plots import new_figure


@dataclass(frozen=True)
class Residuals:
    """For each view of the board, how far the camera's pose is from that by the motion capture."""

    times: np.ndarray
    millimetres: np.ndarray
    degrees: np.ndarray
    outliers: np.ndarray
    tracked_turn: np.ndarray  # [N, 3] rotation vectors in degrees, by the motion capture and by the camera.
    seen_turn: np.ndarray

    def root_mean_squares(self) -> tuple[float, float]:
        """Millimetres and degrees, without the outliers."""
        millimetres, degrees = np.sqrt(
            np.mean(np.c_[self.millimetres, self.degrees][~self.outliers] ** 2, axis=0)
        )
        return float(millimetres), float(degrees)


def calibration_page(lines: list[str], residuals: Residuals) -> Page:
    page = Page("Calibration")
    for line in lines:
        page.text(line)
    figure, (turns, positions, angles) = new_figure(3, 1, panel_size=(9, 2.2), sharex=True)
    times, kept = residuals.times - residuals.times[0], ~residuals.outliers
    for axis, name in enumerate("xyz"):
        turns.plot(
            times, residuals.tracked_turn[:, axis], color=f"C{axis}", linewidth=1, label=f"about {name}"
        )
        turns.plot(times[kept], residuals.seen_turn[kept, axis], ".", color=f"C{axis}", markersize=2)
    turns.set(ylabel="attitude (°)")
    turns.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for panel, errors, unit in ((positions, residuals.millimetres, "mm"), (angles, residuals.degrees, "°")):
        top = 1.1 * errors[kept].max() + 1e-6
        panel.plot(times[kept], errors[kept], ".", markersize=2, label="used")
        panel.plot(
            times[~kept], np.minimum(errors[~kept], top), "x", color="C3", markersize=4, label="outlier"
        )
        panel.set(ylabel=f"residual ({unit})", ylim=(0, 1.05 * top))
    positions.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    angles.set(xlabel="time (s)")
    return page.figure(
        figure,
        "Lines are the motion capture and dots the camera. Residuals that grow towards both ends mean that "
        "the clocks drift; a step means that the camera, the markers or the board slipped.",
    )
