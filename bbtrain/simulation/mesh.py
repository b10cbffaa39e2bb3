"""Vehicles as convex parts with flat faces, which can be painted in order without a depth buffer."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike


class Material(IntEnum):
    """Rows of a palette."""

    BODY = 0
    TRIM = 1
    DARK = 2
    METAL = 3
    GLASS = 4
    FRONT = 5  # Front rotors, or head lights.
    REAR = 6  # Rear rotors, or tail lights.
    ACCENT = 7


@dataclass(frozen=True)
class Mesh:
    """Convex polygons in the object's frame, in units of its length. `sides` is their tight box.

    Face `i` is `vertices[starts[i] : starts[i + 1]]`. Level planes at the heights `floors` cut the object
    into storeys, and each part lies in one of them.
    """

    sides: np.ndarray
    vertices: np.ndarray
    hubs: np.ndarray  # Per vertex, the point about which it spins; NaN if it is fixed.
    starts: np.ndarray
    normals: np.ndarray
    centres: np.ndarray
    materials: np.ndarray
    opacities: np.ndarray  # A face below 1 is a film, seen from both sides.
    part_centres: np.ndarray
    storeys: np.ndarray
    floors: np.ndarray


class MeshBuilder:
    """Collects parts in any unit. Later faces of a part are painted over its earlier ones."""

    def __init__(self, floors: ArrayLike = ()) -> None:
        self._floors = np.asarray(floors, float)
        self._batches: list[tuple[np.ndarray, np.ndarray, Material, float, np.ndarray]] = []
        self._part_centre = np.zeros(3)

    def loft(self, rings: ArrayLike, material: Material) -> np.ndarray:
        """Start a convex part skinned over rings [n, points, 3]. Returns its quads [n - 1, points, 4, 3]."""
        rings = np.asarray(rings, float)
        self._part_centre = rings.mean((0, 1))
        following = np.concatenate([rings[:, 1:], rings[:, :1]], axis=1)
        quads = np.stack([rings[:-1], following[:-1], following[1:], rings[1:]], axis=2)
        self.decal(quads.reshape(-1, 4, 3), material)
        self.decal(rings[[0, -1]], material)
        return quads

    def rod(
        self, start: ArrayLike, end: ArrayLike, width: float, material: Material, height: float = 0
    ) -> None:
        """A bar of rectangular section, square unless it has a `height`."""
        ends = np.array([start, end], float)
        x, y, z = (ends[1] - ends[0]) / np.linalg.norm(ends[1] - ends[0])
        level = np.hypot(x, y)
        across = np.array([-y, x, 0]) / level if level > 1e-6 else np.array([0, 1.0, 0])
        upward = np.array([-z * across[1], z * across[0], x * across[1] - y * across[0]])
        section = SQUARE @ np.array([across * width, upward * (height or width)]) / 2
        self.loft(ends[:, None] + section, material)

    def stack(
        self, centre: ArrayLike, outline: np.ndarray, levels: ArrayLike, material: Material
    ) -> np.ndarray:
        """An upright part: a level outline [points, 2] at each (height, scale) of `levels`."""
        rings = [level_polygon(outline * scale, height) for height, scale in np.asarray(levels)]
        return self.loft(np.array(rings) + np.asarray(centre), material)

    def film(self, polygon: np.ndarray, material: Material, opacity: float) -> None:
        """Start a part that is one see-through polygon."""
        self._part_centre = polygon.mean(0)
        self.decal(polygon, material, opacity)

    def decal(
        self, polygons: ArrayLike, material: Material, opacity: float = 1.0, hub: ArrayLike = (np.nan,) * 3
    ) -> None:
        """Add polygons [..., points, 3] to the surface of the latest part."""
        polygons = np.asarray(polygons, float)
        batch = polygons.reshape(-1, *polygons.shape[-2:])
        self._batches.append((batch, self._part_centre, material, opacity, np.asarray(hub, float)))

    def build(self) -> Mesh:
        """The mesh, centred on its tight box and scaled to a length of 1."""
        batches, part_centres, materials, opacities, hubs = zip(*self._batches, strict=True)
        faces = [len(batch) for batch in batches]
        counts = np.repeat([batch.shape[1] for batch in batches], faces)
        starts = np.r_[0, counts.cumsum()]
        vertices = np.concatenate([batch.reshape(-1, 3) for batch in batches])
        face_parts = np.repeat(part_centres, faces, axis=0)
        centres = np.add.reduceat(vertices, starts[:-1]) / counts[:, None]

        following = np.arange(1, len(vertices) + 1)
        following[starts[1:] - 1] = starts[:-1]
        normals = np.add.reduceat(np.cross(vertices, vertices[following]), starts[:-1])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-12
        normals[((centres - face_parts) * normals).sum(1) < 0] *= -1

        low, high = vertices.min(0), vertices.max(0)
        middle, length = (low + high) / 2, high[0] - low[0]
        return Mesh(
            sides=(high - low) / length,
            vertices=(vertices - middle) / length,
            hubs=(np.repeat(np.repeat(hubs, faces, axis=0), counts, axis=0) - middle) / length,
            starts=starts,
            normals=normals,
            centres=(centres - middle) / length,
            materials=np.repeat(materials, faces),
            opacities=np.repeat(opacities, faces),
            part_centres=(face_parts - middle) / length,
            storeys=np.searchsorted(self._floors, face_parts[:, 2]),
            floors=(self._floors - middle[2]) / length,
        )


SQUARE = np.array([[1.0, 1], [-1, 1], [-1, -1], [1, -1]])


def circle(points: int) -> np.ndarray:
    angles = np.arange(points) * 2 * np.pi / points
    return np.column_stack([np.cos(angles), np.sin(angles)])


def chamfered(cut: float) -> np.ndarray:
    """The square from -1 to 1 with its corners cut off."""
    near = 1 - cut
    half = np.array([[1, near], [near, 1], [-near, 1], [-1, near]])
    return np.concatenate([half, -half])


def level_polygon(outline: np.ndarray, height: float) -> np.ndarray:
    return np.column_stack([outline, np.full(len(outline), height)])


def patch(quads: np.ndarray, across: tuple[float, float], along: tuple[float, float]) -> np.ndarray:
    """Parts of quads [..., 4, 3], given as shares of their first edge and of their second."""
    u = np.array([across[0], across[1], across[1], across[0]])
    v = np.array([along[0], along[0], along[1], along[1]])
    return np.column_stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v]) @ quads
