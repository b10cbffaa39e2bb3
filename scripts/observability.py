"""The paper's observability conditions, for paths known without noise."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from bbtrain.filters.interface import GRAVITY


class Observability(NamedTuple):
    """Which of the paper's two conditions hold. Either fixes the size, and so the whole state."""

    by_camera_motion: bool
    by_thrust: bool

    def __bool__(self) -> bool:
        return self.by_camera_motion or self.by_thrust


def observability(
    times: np.ndarray,
    camera: np.ndarray,
    target: np.ndarray,
    motion: str,
    order: int,
    tolerance: float = 1e-6,
) -> Observability:
    """Whether detections at `times` [N] fix the size, given both paths [N, 3] in a world with z up.

    The estimator takes the target's path for a polynomial of `order`. The camera must outdo that order, or,
    for a multicopter, the relative acceleration must have a part across the thrust. Departures below
    `tolerance`, in metres and in metres per second squared, count as none.
    """
    if len(times) <= order or len(times) < 3:
        return Observability(False, False)
    times, camera, target = times - times[0], camera - camera[0], target - target[0]
    basis = legendre.legvander(2 * times / times[-1] - 1, order)
    beyond_order = camera - basis @ np.linalg.lstsq(basis, camera, rcond=None)[0]

    thrust = _acceleration(times, target) + np.array([0.0, 0.0, GRAVITY])
    across = np.linalg.norm(np.cross(_acceleration(times, target - camera), thrust), axis=-1)
    by_thrust = motion == "multicopter" and (across > tolerance * np.linalg.norm(thrust, axis=-1)).any()
    return Observability(bool(np.abs(beyond_order).max() > tolerance), bool(by_thrust))


def _acceleration(times: np.ndarray, path: np.ndarray) -> np.ndarray:
    velocity = np.diff(path, axis=0) / np.diff(times)[:, None]
    return 2 * np.diff(velocity, axis=0) / (times[2:] - times[:-2])[:, None]
