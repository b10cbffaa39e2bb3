"""Where each track should appear next, and which detection fits it."""

from typing import NamedTuple

import numpy as np

from ..geometry.camera import Camera
from ..geometry.cuboid import UNIT_CORNERS

# Standard deviations added to every gate: across the ray, in diagonals, and in log range.
ACROSS_FLOOR = 0.2
RANGE_FLOOR = 0.2
GATE = 16.3  # Chi-square with three degrees of freedom, at 99.9%.


class Shapes(NamedTuple):
    """Cuboids seen from the camera, in world axes and in units of their lengths."""

    position: np.ndarray
    rotation: np.ndarray
    sides: np.ndarray

    def corners(self, camera: Camera, world_from_camera: np.ndarray) -> np.ndarray:
        """Pixels [n, 8, 2]; NaN for a cuboid that the camera cannot see."""
        points = (UNIT_CORNERS * self.sides[:, None]) @ self.rotation.swapaxes(1, 2) + self.position[:, None]
        points = points @ world_from_camera[:3, :3]
        pixels = camera.project(points)
        in_frame = ((pixels.max(axis=1) > 0) & (pixels.min(axis=1) < camera.size)).all(axis=1)
        pixels[~(in_frame & camera.in_field(points).all(axis=1))] = np.nan
        return pixels

    def bearings_and_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Ranges are in diagonals, which stay the same when a detector swaps length and width."""
        distance = np.linalg.norm(self.position, axis=1)
        return self.position / distance[:, None], distance / np.linalg.norm(self.sides, axis=1)


def moved_like(position: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """A detected position, carried along by the filter's move from `before` to `after`.

    Starting from the detection keeps the crop on the object when a filter lags or has the range wrong.
    """
    return position + (after - before) * np.sqrt((position @ position) / max(before @ before, 1e-12))


def pairing_costs(expected: Shapes, relative_covariance: np.ndarray, detected: Shapes) -> np.ndarray:
    """Twice the negative log likelihood [tracks, detections], infinite outside the gate.

    `relative_covariance` [tracks, 3, 3] is the prediction's, divided by the square of its range.
    """
    (bearing, distance), (seen_bearing, seen_distance) = (
        s.bearings_and_ranges() for s in (expected, detected)
    )
    along = bearing[:, :, None] * bearing[:, None, :]
    floor = (ACROSS_FLOOR / distance[:, None, None]) ** 2 * (np.eye(3) - along) + RANGE_FLOOR**2 * along
    covariance = relative_covariance + floor
    cosine = (bearing @ seen_bearing.T)[..., None]
    log_ratio = np.log(seen_distance / distance[:, None])[..., None]
    innovation = seen_bearing + (log_ratio - cosine) * bearing[:, None]
    squared = ((innovation @ np.linalg.inv(covariance)) * innovation).sum(axis=-1)
    fits = (squared < GATE) & (cosine[..., 0] > 0)
    return np.where(fits, squared + np.linalg.slogdet(covariance)[1][:, None], np.inf)
