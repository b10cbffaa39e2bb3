"""Where rays meet cuboids."""

import numpy as np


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
