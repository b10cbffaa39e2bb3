"""Meshes from simple solids."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bbtrain.simulation.mesh import Material, Mesh, Rotor, circle

SQUARE = np.array([[1.0, 1], [-1, 1], [-1, -1], [1, -1]])
DECAL_LIFT = 0.0005  # Of the part's size, for each layer.


class MeshBuilder:
    """Collects parts in any unit."""

    def __init__(self) -> None:
        self.rotors: list[Rotor] = []
        self.lamps: list[ArrayLike] = []
        self._triangles: list[np.ndarray] = []
        self._materials: list[np.ndarray] = []
        self._part = np.zeros((1, 3))

    def loft(self, rings: ArrayLike, material: Material) -> np.ndarray:
        """A solid skinned over convex rings [n, points, 3]. Returns its quads [n - 1, points, 4, 3]."""
        rings = np.asarray(rings, float)
        self._part = rings.reshape(-1, 3)
        following = np.concatenate([rings[:, 1:], rings[:, :1]], axis=1)
        quads = np.stack([rings[:-1], following[:-1], following[1:], rings[1:]], axis=2)
        self._add(quads.reshape(-1, 4, 3), material)
        self._add(np.array([rings[0, ::-1], rings[-1]]), material)
        return quads

    def tube(
        self,
        points: Iterable[Any],
        widths: ArrayLike,
        material: Material,
        flatness: float = 1.0,
        sides: int = 8,
    ) -> None:
        """A bar along points [n, 3], with a width at each, and `flatness` times as high as it is wide."""
        path = np.array(list(points), float)
        along = np.gradient(path, axis=0)
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        x, y, _ = path[-1] - path[0]
        across = np.array([-y, x, 0]) / np.hypot(x, y) if np.hypot(x, y) > 1e-6 else np.array([0, 1.0, 0])
        axes = np.stack([np.broadcast_to(across, along.shape), flatness * np.cross(along, across)], axis=1)
        section = SQUARE if sides == 4 else circle(sides)
        radii = np.broadcast_to(widths, len(path))[:, None, None] / 2
        self.loft(path[:, None] + radii * (section @ axes), material)

    def stack(
        self, centre: ArrayLike, outline: np.ndarray, levels: ArrayLike, material: Material
    ) -> np.ndarray:
        """An upright part: a level outline [points, 2] at each (height, scale) of `levels`."""
        rings = [level_polygon(outline * scale, height) for height, scale in np.asarray(levels)]
        return self.loft(np.array(rings) + np.asarray(centre), material)

    def box(self, centre: ArrayLike, radii: ArrayLike, material: Material) -> np.ndarray:
        x, y, z = np.broadcast_to(radii, 3)
        return self.stack(centre, SQUARE * [x, y], [(-z, 1), (z, 1)], material)

    def blob(
        self,
        centre: ArrayLike,
        radii: ArrayLike,
        material: Material,
        roundness: float = 1.0,
        taper: float = 0.0,
    ) -> None:
        """A superellipsoid, round at a `roundness` of 1 and a box near 0. `taper` thins its front."""
        angles = np.linspace(-1.45, 1.45, 7)
        (x, girth), section = (
            np.sign(part) * np.abs(part) ** roundness
            for part in (np.array([np.sin(angles), np.cos(angles)]), circle(12))
        )
        rings = np.empty((7, 12, 3))
        rings[..., 0], rings[..., 1:] = x[:, None], (girth * (1 - taper * x))[:, None, None] * section
        self.loft(rings * np.asarray(radii) + np.asarray(centre), material)

    def decal(self, polygons: ArrayLike, material: Material, layer: int = 1) -> None:
        """Convex polygons [..., points, 3] just off the surface of the latest solid, over lower layers."""
        polygons = np.asarray(polygons, float)
        polygons = polygons.reshape(-1, *polygons.shape[-2:])
        offsets = polygons - polygons.mean(1, keepdims=True)
        normals = np.cross(offsets, np.roll(offsets, -1, axis=1)).sum(1)
        normals *= np.sign(((polygons.mean(1) - self._part.mean(0)) * normals).sum(1, keepdims=True))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-20
        lift = layer * DECAL_LIFT * np.ptp(self._part, axis=0).max()
        self._add(polygons + lift * normals[:, None], material)

    def build(self) -> Mesh:
        parts = np.concatenate(self._triangles), np.concatenate(self._materials)
        return Mesh.fitted(*parts, self.rotors, np.array(self.lamps, float).reshape(-1, 3))[0]

    def _add(self, polygons: np.ndarray, material: Material) -> None:
        fan = [(0, corner, corner + 1) for corner in range(1, polygons.shape[1] - 1)]
        self._triangles.append(polygons[:, fan].reshape(-1, 3, 3))
        self._materials.append(np.full(len(self._triangles[-1]), material, np.uint8))


def level_polygon(outline: np.ndarray, height: float) -> np.ndarray:
    return np.column_stack([outline, np.full(len(outline), height)])


def patch(quads: np.ndarray, across: tuple[float, float], along: tuple[float, float]) -> np.ndarray:
    """Parts of quads [..., 4, 3], given as shares of their first edge and of their second."""
    u = np.array([across[0], across[1], across[1], across[0]])
    v = np.array([along[0], along[0], along[1], along[1]])
    return np.column_stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v]) @ quads
