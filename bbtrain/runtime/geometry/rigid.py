"""Rigid transforms as 4x4 arrays, with any leading dimensions. Quaternions are Hamilton, x y z w."""

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError

Z_UP_FROM = {
    "z": np.eye(4),
    "y": np.array([[1.0, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]),
    "-z": np.diag([1.0, -1, -1, 1]),
}


def rotation_of(quaternion_xyzw: ArrayLike) -> np.ndarray:
    quaternion = np.asarray(quaternion_xyzw, dtype=float)
    x, y, z, w = np.moveaxis(quaternion / np.linalg.norm(quaternion, axis=-1, keepdims=True), -1, 0)
    entries = [
        *(1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)),
        *(2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)),
        *(2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)),
    ]
    return np.stack(entries, axis=-1).reshape(*quaternion.shape[:-1], 3, 3)


def quaternion_of(rotation: ArrayLike) -> np.ndarray:
    """The unit quaternion, with w >= 0."""
    matrix = np.moveaxis(np.asarray(rotation, dtype=float)[..., :3, :3], (-2, -1), (0, 1))
    (a, b, c), (d, e, f), (g, h, i) = matrix
    # Each row is the quaternion times one of its own entries; the largest is the best conditioned.
    multiples = np.array(
        [
            [1 + a - e - i, b + d, c + g, h - f],
            [b + d, 1 - a + e - i, f + h, c - g],
            [c + g, f + h, 1 - a - e + i, d - b],
            [h - f, c - g, d - b, 1 + a + e + i],
        ]
    )
    best = np.einsum("ii...->i...", multiples).argmax(axis=0)
    quaternion = np.moveaxis(np.take_along_axis(multiples, np.asarray(best)[None, None], axis=0)[0], 0, -1)
    return quaternion / np.copysign(np.linalg.norm(quaternion, axis=-1, keepdims=True), quaternion[..., 3:])


def pose_from_rotation(position: ArrayLike, rotation: ArrayLike) -> np.ndarray:
    pose = np.zeros((*np.broadcast_shapes(np.shape(position)[:-1], np.shape(rotation)[:-2]), 4, 4))
    pose[..., :3, :3], pose[..., :3, 3], pose[..., 3, 3] = rotation, position, 1.0
    return pose


def pose_from(position: ArrayLike, quaternion_xyzw: ArrayLike) -> np.ndarray:
    """All NaN where either part is unknown."""
    pose = pose_from_rotation(position, rotation_of(quaternion_xyzw))
    pose[~np.isfinite(pose).all(axis=(-2, -1))] = np.nan
    return pose


def invert(pose: np.ndarray) -> np.ndarray:
    rotation = np.swapaxes(pose[..., :3, :3], -1, -2)
    return pose_from_rotation(-(rotation @ pose[..., :3, 3:])[..., 0], rotation)


def transform(pose: np.ndarray, points: ArrayLike) -> np.ndarray:
    """Apply pose[..., 4, 4] to points[..., n, 3], or to one point [3]."""
    points = np.asarray(points, dtype=float)
    position = pose[..., :3, 3] if points.ndim == 1 else pose[..., None, :3, 3]
    return points @ np.swapaxes(pose[..., :3, :3], -1, -2) + position


def z_up_from(up: str) -> np.ndarray:
    turn = Z_UP_FROM.get(str(up).strip().lower().removeprefix("+"))
    if turn is None:
        raise InputError(f"up must be z, y or -z, not {up!r}")
    return turn


def to_z_up(pose: np.ndarray, up: str) -> np.ndarray:
    """Turn the axes of a log whose vertical is `up`, in world and body alike."""
    turn = z_up_from(up)
    return turn @ pose @ turn.T


def pose_to_mapping(pose: np.ndarray) -> dict[str, list[float]]:
    return {"position": pose[:3, 3].tolist(), "quaternion_xyzw": quaternion_of(pose[:3, :3]).tolist()}
