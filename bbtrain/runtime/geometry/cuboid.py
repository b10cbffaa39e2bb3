"""The numbering of a cuboid's corners, and the orders of them that look alike."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..errors import InputError

UNIT_CORNERS = np.array(list(itertools.product((-0.5, 0.5), repeat=3)))
EDGES = tuple((i, i | bit) for bit in (4, 2, 1) for i in range(8) if not i & bit)
# corners[QUARTER_TURN] is the same box, numbered with its x axis where its y axis was.
QUARTER_TURN = np.array([4, 5, 0, 1, 6, 7, 2, 3])
MIRROR = np.arange(8) ^ 2
SYMMETRIES = (1, 2, 4)
MOTIONS = ("generic", "multicopter")


@dataclass(frozen=True)
class ObjectClass:
    """A category: how many equal views it has per turn about its z axis, and how it moves."""

    name: str
    symmetry: int = 1
    motion: str = "generic"

    def __post_init__(self) -> None:
        if isinstance(self.symmetry, bool) or self.symmetry not in SYMMETRIES:
            raise InputError(f"class {self.name}: symmetry is {self.symmetry!r}; give 1, 2 or 4")
        if self.motion not in MOTIONS:
            raise InputError(f"class {self.name}: motion is {self.motion!r}; give generic or multicopter")


def equal_orders(symmetry: int) -> tuple[np.ndarray, np.ndarray]:
    """The corner orders [k, 8] that look alike, each with its order of the sides [k, 3]."""
    corners, sides = [np.arange(8)], [np.arange(3)]
    for _ in range(3):
        corners.append(corners[-1][QUARTER_TURN])
        sides.append(sides[-1][[1, 0, 2]])
    return np.array(corners[:: 4 // symmetry]), np.array(sides[:: 4 // symmetry])


def cuboid_corners(frame_from_object: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Corners [..., 8, 3] of cuboids with these poses [..., 4, 4] and sides [..., 3]."""
    rotation, centre = frame_from_object[..., :3, :3], frame_from_object[..., None, :3, 3]
    return (UNIT_CORNERS * np.asarray(sides)[..., None, :]) @ rotation.swapaxes(-1, -2) + centre


def bounding_boxes(corners: np.ndarray) -> np.ndarray:
    """Left, top, right and bottom of corner pixels [..., 8, 2]. Unknown (NaN) corners are passed over."""
    return np.concatenate([np.fmin.reduce(corners, axis=-2), np.fmax.reduce(corners, axis=-2)], axis=-1)


def flat_cuboids(boxes: np.ndarray) -> np.ndarray:
    """Rectangles [n, 4] as the corners [n, 8, 2] of cuboids with no depth, to warp, frame and draw alike."""
    return boxes[:, [[0, 3], [0, 1], [2, 3], [2, 1]] * 2]


def apparent_size(corners: np.ndarray) -> np.ndarray:
    """The diagonal of the corners' bounding rectangle, in pixels."""
    boxes = bounding_boxes(corners)
    return np.linalg.norm(boxes[..., 2:] - boxes[..., :2], axis=-1)


def box_iou(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Intersection over union [n, m] of rectangles [n, 4] and [m, 4]."""
    shared = _shared_area(first, second)
    return shared / np.maximum(_area(first)[:, None] + _area(second) - shared, 1e-12)


def box_cover(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The share [n, m] of each of the rectangles [n, 4] that lies within each of the others [m, 4]."""
    return _shared_area(first, second) / np.maximum(_area(first)[:, None], 1e-12)


def _shared_area(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    extent = np.minimum(first[:, None, 2:], second[:, 2:]) - np.maximum(first[:, None, :2], second[:, :2])
    return extent.clip(min=0).prod(-1)


def _area(boxes: np.ndarray) -> np.ndarray:
    return (boxes[:, 2:] - boxes[:, :2]).prod(-1)
