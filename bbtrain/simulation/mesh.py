"""A thing to render: triangles, the rotors that spin over them, and lamps."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt8
from scipy.spatial import ConvexHull

from bbtrain.runtime.errors import InputError

CREASE_COSINE = 0.8  # A face further than this from its corner's mean normal has a sharp edge there.
ROTOR_THICKNESS = 0.07  # Half the height that the blades sweep, in radii.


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


class Rotor(NamedTuple):
    """Blades that spin about the z axis."""

    hub: np.ndarray
    radius: float
    blades: int = 2
    chord: float = 0.2  # In radii.
    colour: np.ndarray | None = None  # BGR, where a file gives one.


class Skin(NamedTuple):
    """The colours that a file gives its triangles."""

    colours: Float[np.ndarray, "faces 3"]  # BGR, from 0 to 1.
    texture_of: Int[np.ndarray, " faces"]  # -1 for a plain face.
    uv: Float[np.ndarray, "faces 3 2"]
    textures: tuple[UInt8[np.ndarray, "height width 3"], ...]


@dataclass(frozen=True, eq=False)
class Mesh:
    """In the object's frame and in units of its length. `sides` is the tight box, rotor discs included."""

    sides: np.ndarray
    triangles: Float[np.ndarray, "faces 3 3"]
    materials: Int[np.ndarray, " faces"]
    rotors: tuple[Rotor, ...]
    lamps: Float[np.ndarray, "lamps 3"]
    skin: Skin | None = None

    @classmethod
    def fitted(
        cls,
        triangles: np.ndarray,
        materials: np.ndarray,
        rotors: list[Rotor],
        lamps: np.ndarray,
        skin: Skin | None = None,
    ) -> tuple["Mesh", float]:
        """Parts in any unit, centred on their tight box and scaled to a length of 1; and that length."""
        points = _outline(triangles, rotors)
        low, high = points.min(0), points.max(0)
        middle, length = (low + high) / 2, float(high[0] - low[0])
        moved = [
            each._replace(hub=(each.hub - middle) / length, radius=each.radius / length) for each in rotors
        ]
        triangles = ((triangles - middle) / length).astype(np.float32)
        mesh = cls((high - low) / length, triangles, materials, tuple(moved), (lamps - middle) / length, skin)
        return mesh, length

    @cached_property
    def hull(self) -> Float[np.ndarray, "points 3"]:
        points = _outline(self.triangles, self.rotors)
        return points[ConvexHull(points, qhull_options="QJ").vertices]

    @cached_property
    def normals(self) -> Float[np.ndarray, "faces 3 3"]:
        """At each corner of each face: smooth over gentle edges, and sharp over the others."""
        first, second, third = self.triangles.swapaxes(0, 1)
        faces = _unit(np.cross(second - first, third - first))
        _, vertex = np.unique(
            np.rint(self.triangles * 2e4).astype(int) @ [1, 1 << 20, 1 << 40], return_inverse=True
        )
        sums = [np.bincount(vertex.ravel(), axis.repeat(3)) for axis in faces.T]
        smooth = _unit(np.column_stack(sums))[vertex.reshape(-1, 3)]
        gentle = (smooth * faces[:, None]).sum(-1, keepdims=True) > CREASE_COSINE
        return np.where(gentle, smooth, faces[:, None]).astype(np.float32)

    @cached_property
    def embree(self) -> Any:
        try:
            from embreex.mesh_construction import TriangleMesh
            from embreex.rtcore_scene import EmbreeScene
        except ImportError:
            raise InputError(
                "rendering needs embreex, which Linux on ARM lacks; simulate on another machine"
            ) from None
        scene = EmbreeScene()
        TriangleMesh(scene, self.triangles)
        return scene


def circle(points: int) -> np.ndarray:
    angles = np.arange(points) * 2 * np.pi / points
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _outline(triangles: np.ndarray, rotors: list[Rotor] | tuple[Rotor, ...]) -> np.ndarray:
    disc = np.vstack([np.pad(circle(16), ((0, 0), (0, 1))), np.outer([1, -1], [0, 0, ROTOR_THICKNESS])])
    return np.vstack([triangles.reshape(-1, 3), *(rotor.hub + rotor.radius * disc for rotor in rotors)])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-20)
