"""The pages that show how well a calibration fits."""

from dataclasses import dataclass

import numpy as np

from bbtrain.reports.page import Page
from bbtrain.reports.plots import BLACK, BLUE, FROM_ABOVE, ORANGE, new_figure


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
    return _page(lines).figure(
        figure,
        "Lines are the motion capture and dots the camera. Residuals that grow towards both ends mean that "
        "the clocks drift; a step means that the camera, the markers or the board slipped.",
    )


def lens_page(
    lines: list[str], size: tuple[int, int], pixels: list[np.ndarray], misses: list[np.ndarray]
) -> Page:
    """`pixels` and `misses` have the corners [n, 2] of each view."""
    figure, (places, spread, radial) = new_figure(1, 3, panel_size=(3.8, 3.0))
    corners, errors = np.vstack(pixels), np.vstack(misses)
    lengths = np.linalg.norm(errors, axis=1)
    dots = places.scatter(*corners.T, c=lengths, s=4, vmin=0, vmax=np.quantile(lengths, 0.98))
    figure.colorbar(dots, ax=places, label="residual (px)", shrink=0.7)
    places.set(xlim=(0, size[0]), ylim=(size[1], 0), aspect="equal", title="Coverage")
    spread.plot(*errors.T, ".", markersize=2)
    spread.set(
        xlabel="across (px)", ylabel="down (px)", aspect="equal", adjustable="datalim", title="Residuals"
    )
    outwards = corners - np.array(size) / 2
    radii = np.linalg.norm(outwards, axis=1).clip(1)
    radial.plot(radii, (errors * outwards).sum(axis=1) / radii, ".", markersize=2)
    radial.set(xlabel="from the centre (px)", ylabel="residual outwards (px)", xlim=(0, np.hypot(*size) / 2))
    return _page(lines).figure(
        figure,
        "The corners should reach every edge of the image, and the residuals be a round cloud. A wave in the "
        "right panel means the wrong lens=.",
    )


def flight_page(
    lines: list[str],
    times: np.ndarray,
    detected: np.ndarray,
    expected: np.ndarray,
    metres: np.ndarray,
    path: np.ndarray,
    world_from_camera: np.ndarray,
) -> Page:
    """`detected` and `expected` are pixels, and `path` the log's positions at the same times."""
    figure, (picture, above, errors) = new_figure(1, 3, panel_size=(3.8, 3.2))
    picture.plot(*expected.T, ".", color=BLACK, markersize=1.5, label="log")
    picture.plot(*detected.T, ".", color=ORANGE, markersize=1.5, label="detected")
    picture.set(xlabel="across (px)", ylabel="down (px)", title="In the picture")
    picture.invert_yaxis()
    picture.legend(frameon=False, markerscale=5)
    above.plot(*path[:, :2].T, ".", color=BLACK, markersize=1.5)
    axis = world_from_camera[:2, 3] + np.outer([0, np.ptp(path, axis=0).max() / 5], world_from_camera[:2, 2])
    above.plot(*axis.T, "o-", color=BLUE, markevery=[0], label="camera")
    above.set(**FROM_ABOVE)
    above.legend(frameon=False)
    errors.plot(times - times[0], metres, ".", markersize=2)
    errors.set(xlabel="time (s)", ylabel="residual (m)", ylim=(0, None))
    return _page(lines).figure(
        figure,
        "The residual is the distance from the logged position to the detection's line of sight. Slow waves "
        "are the log's own error; a step means that the tripod moved.",
    )


def _page(lines: list[str]) -> Page:
    page = Page("Calibration")
    for line in lines:
        page.text(line)
    return page
