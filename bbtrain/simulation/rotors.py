"""Find the propellers in a multicopter's mesh, so that they can spin."""

from itertools import combinations

import cv2
import numpy as np
from trimesh.graph import connected_component_labels

from bbtrain.simulation.mesh import Rotor

FLATNESS = 0.2  # A propeller's greatest height, in its diameters.
SMALLEST_BLADE, WELD = 0.1, 1e-5  # In the vehicle's size.
MOTOR_REACH = 0.25  # In a rotor's radius.
MOST_PARTS = 64  # Only so many of the largest flat parts are tried.


def find_rotors(triangles: np.ndarray, colours: np.ndarray) -> tuple[list[Rotor], np.ndarray]:
    """The rotors of a z-up mesh [faces, 3, 3], and which faces are not theirs.

    They are the outermost three or more flat, separate parts of one size that are free to turn.
    """
    low, high = triangles.min((0, 1)), triangles.max((0, 1))
    size, middle = (high - low).max(), (low + high)[:2] / 2
    _, vertices = np.unique(np.rint(triangles.reshape(-1, 3) / (WELD * size)), axis=0, return_inverse=True)
    faces = vertices.reshape(-1, 3)
    part_of = connected_component_labels(faces[:, [0, 1, 1, 2]].reshape(-1, 2), faces.max() + 1)[faces[:, 0]]
    parts = np.split(np.argsort(part_of), np.bincount(part_of).cumsum()[:-1])
    flat = [part for part in parts if len(part) and _is_flat(triangles[part], size)]

    candidates = []
    for part in _propellers(sorted(flat, key=len)[-MOST_PARTS:], triangles):
        hub, radius = _disc(triangles[part])
        others = np.delete(triangles, part, axis=0)
        if np.linalg.norm(hub[:2] - middle) > 0.9 * radius and _turns_freely(others, hub, radius):
            candidates.append((Rotor(hub, radius, colour=colours[part].mean(0)), part))
    candidates.sort(key=lambda each: -np.linalg.norm(each[0].hub[:2] - middle))
    solid = np.ones(len(triangles), bool)
    for first, _ in candidates:
        alike = [each for each in candidates if abs(each[0].radius / first.radius - 1) < 0.07]
        if len(alike) >= 3 and sum(len(part) for _, part in alike) < len(triangles):
            solid[np.concatenate([part for _, part in alike])] = False
            return [rotor for rotor, _ in alike], solid
    return [], solid


def _disc(triangles: np.ndarray) -> tuple[np.ndarray, float]:
    """The centre and the radius of the least level circle around them."""
    points = triangles.reshape(-1, 3)
    middle, scale = (points.min(0) + points.max(0)) / 2, np.ptp(points, axis=0).max() / 1000 + 1e-20
    centre, radius = cv2.minEnclosingCircle(((points - middle)[:, :2] / scale).astype(np.float32))
    return middle + scale * np.array([*centre, 0]), scale * radius


def _is_flat(triangles: np.ndarray, size: float) -> bool:
    x, y, z = np.ptp(triangles, axis=(0, 1))
    return bool(np.hypot(x, y) > SMALLEST_BLADE * size and z < FLATNESS * max(x, y))


def _propellers(flat: list[np.ndarray], triangles: np.ndarray) -> list[np.ndarray]:
    """The flat parts, with those joined that lie like two blades on either side of a motor."""
    discs, joined, blades = [_disc(triangles[part]) for part in flat], [], set()
    for (i, (here, radius)), (k, (there, other)) in combinations(enumerate(discs), 2):
        level, alike = abs(here[2] - there[2]) < 0.15 * radius, abs(other / radius - 1) < 0.15
        if level and alike and 1.5 < np.linalg.norm(here - there) / radius < 2.6:
            pair = np.concatenate([flat[i], flat[k]])
            if _has_motor(triangles, pair) and not all(_has_motor(triangles, flat[n]) for n in (i, k)):
                joined.append(pair)
                blades |= {i, k}
    return joined + [part for index, part in enumerate(flat) if index not in blades]


def _has_motor(triangles: np.ndarray, part: np.ndarray) -> bool:
    others, (hub, radius) = np.delete(triangles, part, axis=0), _disc(triangles[part])
    return bool((np.linalg.norm(others - hub, axis=-1) < MOTOR_REACH * radius).any())


def _turns_freely(others: np.ndarray, hub: np.ndarray, radius: float) -> bool:
    """Whether no other edge crosses the plane of the blades within their reach."""
    starts, ends = (others - hub).reshape(-1, 3), (np.roll(others, 1, axis=1) - hub).reshape(-1, 3)
    crossing = starts[:, 2] * ends[:, 2] < 0
    starts, ends = starts[crossing], ends[crossing]
    points = starts + (ends - starts) * starts[:, 2:] / (starts[:, 2:] - ends[:, 2:])
    reach = np.linalg.norm(points, axis=1) / radius
    return not ((reach > 0.4) & (reach < 0.85)).any()
