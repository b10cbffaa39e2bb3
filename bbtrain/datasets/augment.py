"""Geometric augmentation with exact labels: the same scene through a turned, zoomed or mirrored camera."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import MIRROR
from bbtrain.runtime.geometry.warp import warp, warp_grid

FLIP_X = np.diag([-1.0, 1, 1])
# The warp is exact on a grid this fine and bilinear within it, which errs by hundredths of a pixel.
GRID = 8


@dataclass(frozen=True)
class Augmentation:
    """How strongly training varies its images. The last four are probabilities per image."""

    roll: float = 0.3
    zoom: float = 1.5
    mirror: bool = False
    backgrounds: str | None = None
    stretch: float = 0.04
    lighting: float = 0.7
    blur: float = 0.12
    occlusion: float = 0.25
    background: float = 0.15

    def scaled(self, strength: float) -> "Augmentation":
        names = ("stretch", "lighting", "blur", "occlusion", "background")
        return replace(self, **{name: strength * getattr(self, name) for name in names})

    def turn(self, rng: np.random.Generator, pan: float = 0.0) -> np.ndarray:
        """A random camera_from_new rotation, which may hold a mirror."""
        angles = rng.uniform(-1, 1, 3) * [pan, pan, self.roll]
        rotation = Rotation.from_rotvec(angles).as_matrix()
        return rotation @ FLIP_X if self.mirror and rng.random() < 0.5 else rotation


@dataclass(frozen=True)
class VirtualCamera:
    """A new camera at the same place as the real one. A mirrored one sees a mirrored world."""

    real: Camera
    camera: Camera
    real_from_new: np.ndarray

    @classmethod
    def window(
        cls, real: Camera, turn: np.ndarray, zoom: float, middle: np.ndarray, side: int
    ) -> "VirtualCamera":
        """A square window around the real pixel `middle`, through the real lens zoomed by `zoom`."""
        lens = replace(real, width=side, height=side, fx=real.fx * zoom, fy=real.fy * zoom, cx=0.0, cy=0.0)
        cx, cy = (side - 1) / 2 - lens.project(real.unproject(middle) @ turn)
        return cls(real, replace(lens, cx=float(cx), cy=float(cy)), turn)

    def image(self, image: np.ndarray) -> np.ndarray:
        width, height = self.camera.size
        grid = warp_grid(width, height, GRID)
        rays = self.camera.unproject(grid) @ self.real_from_new.T
        reached = np.abs(self.camera.project(rays @ self.real_from_new) - grid).max(-1) < 0.1
        coarse = np.where((reached & self.real.in_field(rays))[..., None], self.real.project(rays), np.nan)
        return warp(image, coarse[None], GRID)[0, :height, :width]

    def pixels(self, real_pixels: np.ndarray) -> np.ndarray:
        """NaN where the new camera cannot see them."""
        rays = self.real.unproject(real_pixels) @ self.real_from_new
        return np.where(self.camera.in_field(rays)[..., None], self.camera.project(rays), np.nan)

    def corners(self, real_corners: np.ndarray) -> np.ndarray:
        return renumbered(self.pixels(real_corners), self.real_from_new)


def world_from_turned(world_from_camera: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """The pose [..., 4, 4] of a camera turned by `turn`. A mirror flips the world's y too; up stays up."""
    pose = world_from_camera.copy()
    pose[..., :3, :3] = pose[..., :3, :3] @ turn
    pose[..., 1, :] *= np.where(is_mirror(turn), -1, 1)[..., None]
    return pose


def is_mirror(turn: np.ndarray) -> np.ndarray:
    return np.linalg.det(turn) < 0


def renumbered(corners: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Corners [..., 8, k] with left and right swapped where `turn` [..., 3, 3] holds a mirror."""
    return np.where(np.asarray(is_mirror(turn))[..., None, None], corners[..., MIRROR, :], corners)
