"""Small numerical tools that the clock search, the calibration and the checks share."""

import numpy as np
from scipy.signal import find_peaks


def at_most(most: int, count: int) -> slice:
    """Every nth of `count` items, so that no more than `most` are left."""
    return slice(None, None, max(1, -(-count // most)))


def cauchy_weights(errors: np.ndarray, least_scale: float = 1e-9) -> np.ndarray:
    """For iteratively reweighted least squares, with twice the median error as the scale."""
    return 1 / (1 + (errors / (2 * np.median(errors) + least_scale)) ** 2)


def highest_peaks(curve: np.ndarray, count: int, **conditions: float) -> np.ndarray:
    """Indices of local maxima, the highest first. The curve's ends may be among them."""
    peaks = find_peaks(np.r_[0, curve, 0], **conditions)[0] - 1
    return peaks[np.argsort(-curve[peaks])[:count]]


def box_span(
    camera_from_object: np.ndarray, sides: np.ndarray, rays: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The multiples of each ray [..., n, 3] at which it enters and leaves a cuboid [..., 4, 4].

    Rays start at the camera. One that misses leaves no later than it enters.
    """
    rotation = camera_from_object[..., :3, :3]
    origin = -camera_from_object[..., None, :3, 3] @ rotation
    with np.errstate(divide="ignore", invalid="ignore"):
        per_metre = 1 / (rays @ rotation)
        middle, half = -origin * per_metre, np.abs(per_metre) * sides[..., None, :] / 2
        return np.fmax(np.fmax.reduce(middle - half, axis=-1), 0), np.fmin.reduce(middle + half, axis=-1)
