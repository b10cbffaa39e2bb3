"""From the columns of a log to trajectories."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.cells import folded
from bbtrain.runtime.io.table import Row, Table

UNNAMED = "body"
IN_PARENT = "@"  # Between a body's name and its parent frame's.
METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("cm", "centimeters", "centimetres"), 0.01),
    **dict.fromkeys(("mm", "millimeter", "millimeters", "millimetre", "millimetres"), 0.001),
    **dict.fromkeys(("in", "inch", "inches"), 0.0254),
    **dict.fromkeys(("ft", "feet"), 0.3048),
}
RADIANS = {
    **dict.fromkeys(("rad", "radian", "radians"), 1.0),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), np.pi / 180),
}

Bodies = dict[str, Trajectory]


def unit_factor(units: dict[str, float], unit: str, table: Table) -> float:
    if (factor := units.get(folded(unit))) is None:
        raise InputError(f"{table.path}: the unit {unit!r} is not known: export in {next(iter(units))}")
    return factor


def padded(row: Row | None, width: int) -> list[str]:
    return ((row.cells if row else []) + [""] * width)[:width]


def from_rotation_vectors(vectors: np.ndarray) -> np.ndarray:
    angles = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.hstack([vectors * np.sinc(angles / (2 * np.pi)) / 2, np.cos(angles / 2)])


def from_euler(order: str, angles: np.ndarray) -> np.ndarray:
    """Quaternions of intrinsic turns: for the order yxz, R = Ry(angles[0]) Rx(angles[1]) Rz(angles[2])."""
    from scipy.spatial.transform import Rotation  # Slow to import, and few logs need it.

    quaternions, known = np.full((len(angles), 4), np.nan), np.isfinite(angles).all(axis=1)
    if known.any():
        quaternions[known] = Rotation.from_euler(order.upper(), angles[known]).as_quat()
    return quaternions


def tracked(
    times: np.ndarray, positions: np.ndarray, quaternions: np.ndarray, angles: np.ndarray
) -> Trajectory:
    """Without the rows in which the position and the logged `angles` are all zero, which means lost."""
    seen = positions.any(axis=1) | angles.any(axis=1)
    return Trajectory.from_samples(np.where(seen, times, np.nan), positions, quaternions)


def add_body(bodies: Bodies, name: str, trajectory: Trajectory) -> None:
    """A name that is taken gets a number."""
    name, number = name or UNNAMED, 1
    unique = name
    while unique in bodies:
        number += 1
        unique = f"{name}_{number}"
    bodies[unique] = trajectory


def names_by_parent(links: Collection[tuple[str, str]]) -> list[str]:
    """For pairs of a body and its parent frame. Poses in two frames are two paths, and get two names."""
    parents = Counter(name for name, _ in links)
    return [name + IN_PARENT + parent if parents[name] > 1 else name for name, parent in links]


def stamps_or_receipt(stamps: np.ndarray, received: np.ndarray) -> np.ndarray:
    """Header stamps, unless the publisher left them at zero. A simulation's first few really are zero."""
    return stamps if 2 * np.count_nonzero(stamps) >= len(stamps) else received
