"""Where each track should appear next, and which detection fits it."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.camera import Camera
from ..geometry.cuboid import UNIT_CORNERS
from .engine import Estimate

# Standard deviations added to every gate: across the ray, in diagonals, and in log range.
ACROSS_FLOOR = 0.2
RANGE_FLOOR = 0.2
GATE = 16.3  # Chi-square with three degrees of freedom, at 99.9%.
STUDENT_DOF = 4.0
COURSE_DRIFT = 0.5  # Diagonals a second, by which an object strays from a steady course.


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


def carried(position: np.ndarray, estimate: Estimate, dt: float, camera_travel: np.ndarray) -> np.ndarray:
    """A detected position [1, 3], carried along by the motion that the filter expects.

    Starting from the detection keeps the crop on the object when a filter lags or has the range wrong.
    """
    move = dt * (estimate.velocity + dt / 2 * estimate.acceleration) - camera_travel
    return position + move * (math.hypot(*position[0].tolist()) / max(estimate.depth[0], 1e-9))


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


def with_course(costs: np.ndarray, expected: Shapes, seconds: float, detected: Shapes) -> np.ndarray:
    """In place of one track's `pairing_costs`, those of a steady course that is so many seconds old.

    Either gate lets a detection in. The course's errors have heavy tails, since objects also turn.
    """
    (bearing, distance), (seen_bearing, seen_distance) = (
        s.bearings_and_ranges() for s in (expected, detected)
    )
    sigma = (ACROSS_FLOOR + COURSE_DRIFT * seconds) / distance
    squared = ((seen_bearing - bearing) ** 2).sum(axis=1) / sigma**2
    squared += (np.log(seen_distance / distance) / RANGE_FLOOR) ** 2
    steady = (STUDENT_DOF + 3) * np.log1p(squared / STUDENT_DOF) + 2 * np.log(sigma**2 * RANGE_FLOOR)
    return np.where(np.isfinite(costs) | (squared < GATE), steady, np.inf)
