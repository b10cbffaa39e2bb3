"""Decide for each frame which targets get a label, which regions are ignored, and whether it is kept."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bbtrain.labelling.numerics import box_span
from bbtrain.labelling.scene import Scene, Target
from bbtrain.runtime.geometry.cuboid import apparent_size, bounding_boxes, cuboid_corners
from bbtrain.runtime.geometry.rigid import invert, transform

MIN_VISIBLE = 0.4  # The share of a cuboid that must be inside the image and behind no other target.
MIN_PIXELS = 4.0
_LATTICE = np.array(list(itertools.product(np.linspace(-0.375, 0.375, 4), repeat=3)))
_GRID_COLUMNS, _GRID_ROWS = 49, 37
_MIN_TOP_SPEED = 2.0  # Metres a second that a lost target may reach, however slow it was while tracked.
_USUAL_TILT, _MARGIN = 0.25, 1.5  # A sine, and a multiple of the log's error.
_DRUM = np.array([[np.cos(turn), np.sin(turn), z] for turn in np.arange(16) * np.pi / 8 for z in (-1, 1)])

HIDDEN = "hidden behind another target"
CUT_OFF = "mostly outside the image"
TOO_SMALL = f"smaller than {MIN_PIXELS:g} pixels"
UNPROJECTABLE = "partly behind the camera or beyond the lens's field"
LOST = "lost by the motion capture"


@dataclass
class FrameLabels:
    """One frame's labels and ignored regions, or the reason why it is dropped."""

    world_from_camera: np.ndarray
    camera_from_object: np.ndarray  # Of every target, like `corners`.
    corners: np.ndarray
    labelled: np.ndarray  # Indices of targets.
    ignored: list[tuple[str, np.ndarray]] = field(default_factory=list)  # A reason and a box.
    dropped: str | None = None
    boxes: dict[int, np.ndarray] = field(default_factory=dict)  # Of the targets that get no cuboid.


class _Projections(NamedTuple):
    """Of each target in each frame."""

    corners: np.ndarray
    projectable: np.ndarray
    in_image: np.ndarray
    large: np.ndarray
    labelled: np.ndarray


class FrameLabeller:
    """Projects a scene's targets, and tests how much of each is visible."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.camera = scene, scene.camera
        self.sides = np.array([target.sides for target in scene.targets]).reshape(-1, 3)
        self._limits = np.tile(np.array(self.camera.size) - 1.0, 2)
        self._top_speeds: dict[int, float] = {}

    def labelled(self, times: np.ndarray) -> np.ndarray:
        """Which targets get a label at these times of the camera's clock: [times, targets]."""
        return self._project(self.scene.at(times)[1]).labelled

    def label(self, times: np.ndarray) -> list[FrameLabels]:
        """The labels of frames at these times of the camera's clock."""
        world_from_camera, camera_from_object = self.scene.at(times)
        known = np.isfinite(camera_from_object[..., 0, 0])
        corners, projectable, in_image, large, labelled = self._project(camera_from_object)
        boxes = np.clip(bounding_boxes(corners), 0, self._limits)
        results = []
        for frame, time in enumerate(times):
            poses = camera_from_object[frame]
            result = FrameLabels(
                world_from_camera[frame], poses, corners[frame], np.flatnonzero(labelled[frame])
            )
            results.append(result)
            log_time = time + self.scene.clock_offset
            if self.scene.targets and self.scene.mount.body and np.isnan(world_from_camera[frame, 0, 0]):
                result.dropped = self.scene.mount.body.why_lost(log_time)
                continue
            for index, target in enumerate(self.scene.targets):
                if not target.posed and projectable[frame, index]:
                    result.boxes[index] = self._loose_box(index, result)
                    boxes[frame, index] = result.boxes[index].clip(0, self._limits)
            for index in np.flatnonzero(~labelled[frame]).tolist():
                target, box = self.scene.targets[index], boxes[frame, index]
                if not known[frame, index]:
                    reason, box = LOST, self._reachable_box(target, log_time, world_from_camera[frame])
                elif not projectable[frame, index]:
                    reason, box = UNPROJECTABLE, self._footprint(target, poses[index])
                elif not in_image[frame, index]:
                    reason = CUT_OFF
                else:
                    reason = HIDDEN if large[frame, index] else TOO_SMALL
                if (box[2:] > box[:2]).all():
                    result.ignored.append((reason, box))
                    if reason == LOST and target.body and not len(result.labelled):
                        result.dropped = target.body.why_lost(log_time)
        return results

    def _loose_box(self, index: int, result: FrameLabels) -> np.ndarray:
        """Around a target at any heading, at a usual tilt, and as far off as its log may be."""
        target = self.scene.targets[index]
        radius = np.linalg.norm(target.sides[:2]) / 2
        half = np.array([radius, radius, target.sides[2] / 2 + _USUAL_TILT * radius]) + _MARGIN * target.error
        points = result.camera_from_object[index, :3, 3] + (_DRUM * half) @ result.world_from_camera[:3, :3]
        if not self.camera.in_field(points).all():
            return np.r_[0, 0, self._limits[2:]]
        return bounding_boxes(self.camera.project(points))

    def _project(self, camera_from_object: np.ndarray) -> _Projections:
        with np.errstate(all="ignore"):  # Lost targets are NaN, and some points lie in the camera's plane.
            points = cuboid_corners(camera_from_object, self.sides)
            corners = self.camera.project(points)
            projectable = np.asarray(self.camera.in_field(points).all(axis=-1))
            in_image, visible = self._visible_shares(camera_from_object)
            large = apparent_size(corners) >= MIN_PIXELS
        labelled = projectable & large & (visible >= MIN_VISIBLE)
        return _Projections(corners, projectable, in_image >= MIN_VISIBLE, large, labelled)

    def _visible_shares(self, camera_from_object: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each cuboid, the share inside the image, and the share that no other cuboid covers either."""
        rotation, centre = camera_from_object[..., :3, :3], camera_from_object[..., None, :3, 3]
        points = (_LATTICE * self.sides[:, None]) @ rotation.swapaxes(-1, -2) + centre
        in_image = self.camera.in_field(points) & self.camera.contains(self.camera.project(points))
        visible = in_image.copy()
        if len(self.sides) > 1:
            surface = box_span(camera_from_object, self.sides, points)[0]
            for index, sides in enumerate(self.sides):
                enters, leaves = box_span(camera_from_object[:, index, None], sides, points)
                # A cuboid that holds the camera is the vehicle that carries it, and hides nothing.
                covered = (enters > 0) & (enters < leaves) & (enters < surface)
                covered[:, index] = False
                visible &= ~covered
        return in_image.mean(axis=-1), visible.mean(axis=-1)

    def _footprint(self, target: Target, camera_from_object: np.ndarray) -> np.ndarray:
        """The part of the image that a cuboid covers, found without projecting its corners."""
        _, rays, spacing = self._grid
        margin = spacing * np.linalg.norm(camera_from_object[:3, 3])
        enters, leaves = box_span(camera_from_object, target.sides + 2 * margin, rays)
        return self._box_around(enters < leaves)

    def _reachable_box(self, target: Target, log_time: float, world_from_camera: np.ndarray) -> np.ndarray:
        """The part of the image that a lost target could have reached since, or before, it was tracked."""
        assert target.body is not None
        log = target.body.trajectory
        _, rays, spacing = self._grid
        possible = np.ones(len(rays), bool)
        for sample in target.body.around(np.array([log_time])):
            logged = log[sample].poses
            world_from_object = self.scene.in_world(logged)[0] @ target.pose
            centre = transform(invert(world_from_camera), world_from_object[None, :3, 3])[0]
            lever = 2 * np.linalg.norm(target.pose[:3, 3])
            radius = target.radius + lever + self._top_speed(target) * abs(log_time - log.times[sample[0]])
            distance = np.linalg.norm(centre)
            if radius < distance:
                possible &= rays @ centre >= distance * np.cos(np.arcsin(radius / distance) + spacing)
        return self._box_around(possible)

    def _top_speed(self, target: Target) -> float:
        assert target.body is not None
        if id(target) not in self._top_speeds:
            log = target.body.trajectory
            every = np.unique(np.searchsorted(log.times, log.times - (log.times - log.times[0]) % 0.1))
            steps = np.linalg.norm(np.diff(log.positions[every], axis=0), axis=-1)
            fastest = np.max(steps / np.diff(log.times[every]), initial=0)
            self._top_speeds[id(target)] = max(_MIN_TOP_SPEED, 1.5 * fastest)
        return self._top_speeds[id(target)]

    def _box_around(self, marked: np.ndarray) -> np.ndarray:
        """The box of the marked points of the grid, and a cell more; empty if there are none."""
        if not marked.any():
            return np.zeros(4)
        pixels = self._grid[0][marked]
        cell = self._limits[:2] / [_GRID_COLUMNS - 1, _GRID_ROWS - 1]
        return np.clip(np.r_[pixels.min(axis=0) - cell, pixels.max(axis=0) + cell], 0, self._limits)

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Pixels all over the image, their rays, and the usual angle between neighbours."""
        columns, rows = (
            np.linspace(0, self._limits[0], _GRID_COLUMNS),
            np.linspace(0, self._limits[1], _GRID_ROWS),
        )
        pixels = np.stack(np.meshgrid(columns, rows), axis=-1)
        rays = self.camera.unproject(pixels)
        spacing = max(np.nanmedian(np.linalg.norm(np.diff(rays, axis=axis), axis=-1)) for axis in (0, 1))
        return pixels.reshape(-1, 2), rays.reshape(-1, 3), float(spacing)
