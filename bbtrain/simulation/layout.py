"""What one recording shows: a camera, and the vehicles placed before it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import bounding_boxes, cuboid_corners
from bbtrain.runtime.geometry.rigid import invert
from bbtrain.simulation.mesh import Mesh
from bbtrain.simulation.motion import Motion, Signal, Wave, camera_motion, log_uniform, time_grid
from bbtrain.simulation.scene import Scene

PAN_LAGS = (3.0, 1.5, 0.7, 0.3, 0.12, 0.04)  # Seconds.
CROP_MARGIN = 1.35  # A window's side over the vehicle's diagonal, which leaves room for a misaimed crop.


@dataclass(frozen=True)
class SceneObject:
    mesh: Mesh
    length: float
    motion: Motion
    flight: str | None = None  # The file that it replays.

    @property
    def sides(self) -> np.ndarray:
        return self.mesh.sides * self.length


@dataclass
class Layout:
    camera: Camera
    motion: Motion
    still: bool
    times: np.ndarray
    targets: list[SceneObject] = field(default_factory=list)
    untracked: list[SceneObject] = field(default_factory=list)  # Painted, but not tracked.
    _boxes: list[np.ndarray] = field(default_factory=list)

    @cached_property
    def world_from_camera(self) -> np.ndarray:
        return self.motion(self.times)

    def camera_from(self, item: SceneObject) -> np.ndarray:
        return invert(self.world_from_camera) @ item.motion(self.times)

    def corners_of(self, item: SceneObject) -> np.ndarray:
        return self.camera.project(cuboid_corners(self.camera_from(item), item.sides))

    def ray_to(self, share: np.ndarray) -> np.ndarray:
        """The world direction, half way through, of a place in the frame: -1 to 1 across and down."""
        pixel = (share + 1) / 2 * self.camera.size - 0.5
        return self.world_from_camera[len(self.times) // 2, :3, :3] @ self.camera.unproject(pixel)

    def add(self, item: SceneObject) -> None:
        self.targets.append(item)
        self._boxes.append(bounding_boxes(self.corners_of(item)))

    def shows(self, item: SceneObject, whole: bool) -> bool:
        """Whether it stays in view, `whole` or to its centre."""
        points = cuboid_corners(self.camera_from(item), item.sides)
        corners = self.camera.project(points)
        seen = self.camera.contains(corners if whole else corners.mean(1, keepdims=True)).all(1)
        return bool(self.camera.in_field(points).all() and seen.mean() >= (0.97 if whole else 0.6))

    def has_room_for(self, item: SceneObject, whole: bool) -> bool:
        """Whether it stays in view, and hardly overlaps an earlier target in the picture."""
        if not self.shows(item, whole):
            return False
        boxes = bounding_boxes(self.corners_of(item))
        return all((_overlap(boxes, other) > 0.1).mean() < 0.05 for other in self._boxes)

    def collides(self, item: SceneObject) -> bool:
        """Whether the sphere around it ever meets that of an earlier target."""
        path = item.motion(self.times)[:, :3, 3]
        return any(
            np.linalg.norm(path - other.motion(self.times)[:, :3, 3], axis=1).min()
            < (np.linalg.norm(item.sides) + np.linalg.norm(other.sides)) / 2
            for other in self.targets
        )


def random_camera(rng: np.random.Generator, scene: Scene) -> Camera:
    focal = scene.width * log_uniform(rng, *scene.focal_length)
    cx, cy = (np.array([scene.width, scene.height]) * rng.uniform(0.49, 0.51, 2) - 0.5).tolist()
    if rng.random() >= scene.distorted:
        return Camera(scene.width, scene.height, focal, focal, cx, cy)
    k1, (p1, p2) = rng.uniform(-0.3, 0.05), rng.normal(0, 5e-4, 2).tolist()
    distortion = (k1, 0.8 * k1**2, p1, p2, 0.0)  # With this k2 the lens never folds back.
    return Camera(scene.width, scene.height, focal, focal, cx, cy, "radtan", distortion)


def layout_around(
    rng: np.random.Generator, scene: Scene, camera: Camera, position: Signal, lead: SceneObject, moving: bool
) -> Layout:
    """A layout whose camera follows `position`, and keeps `lead` in view. It pans as little as it can."""
    grid, times = time_grid(scene.seconds), np.arange(scene.frames) / scene.fps
    bearing = _bearings(lead.motion(grid)[:, :3, 3] - position(grid))
    half_view = np.arctan(np.array([scene.width, scene.height, 0]) / 2 / camera.fx)
    offset = rng.uniform(-1, 1, 3) * half_view * [0.45 if scene.targets > 1 else 0.15, 0.2, 0]
    offset[2] = rng.normal(0, 0.03)
    shake = Wave.random(rng, moving * (0.08 * half_view + [0, 0, 0.03]), 1.5)
    middle = np.broadcast_to((bearing.min(0) + bearing.max(0)) / 2, bearing.shape)
    step = grid[1] - grid[0]
    for lag in (None, *PAN_LAGS):
        aim = middle if lag is None else gaussian_filter1d(bearing, lag / step, 0, mode="nearest")
        motion = camera_motion(position, CubicSpline(grid, aim + offset + shake(grid)))
        layout = Layout(camera, motion, not moving and lag is None, times)
        if layout.has_room_for(lead, whole=True):
            break
    layout.add(lead)
    return layout


def cropped(layout: Layout, scene: Scene) -> Layout:
    """The same scene through a small camera that faces the first target, at the same pixels a radian."""
    grid, lead, focal = time_grid(scene.seconds), layout.targets[0], layout.camera.fx
    eye = layout.motion(grid)[:, :3, 3]
    offsets = lead.motion(grid)[:, :3, 3] - eye
    span = focal * np.linalg.norm(lead.sides) / np.linalg.norm(offsets, axis=1).min()
    side = 16 * int(np.ceil(min(CROP_MARGIN * span, scene.width) / 16))
    motion = camera_motion(CubicSpline(grid, eye), CubicSpline(grid, _bearings(offsets)))
    camera = Camera(side, side, focal, focal, (side - 1) / 2, (side - 1) / 2)
    return Layout(camera, motion, False, layout.times, layout.targets, layout.untracked)


def _bearings(offsets: np.ndarray) -> np.ndarray:
    """Yaw, pitch and roll [N, 3] that face these offsets."""
    x, y, z = offsets.T
    return np.column_stack([np.unwrap(np.arctan2(y, x)), np.arctan2(z, np.hypot(x, y)), np.zeros_like(x)])


def _overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The shared part of rectangles [N, 4], as a share of the smaller of each pair."""
    shared = np.minimum(first[:, 2:], second[:, 2:]) - np.maximum(first[:, :2], second[:, :2])
    areas = [(boxes[:, 2:] - boxes[:, :2]).prod(1) for boxes in (first, second)]
    return shared.clip(min=0).prod(1) / np.minimum(*areas)
