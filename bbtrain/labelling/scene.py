"""Where the camera and the targets of a recording are at any time."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from bbtrain.formats.flight_logs.geodetic import FlightLog, in_one_frame
from bbtrain.formats.pose_logs.reader import choose_body, read_pose_log
from bbtrain.labelling.gaps import Body, trusted_body
from bbtrain.labelling.recording import BodySource, Recording, TargetEntry
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.geometry.rigid import invert, pose_from, pose_from_rotation, quaternion_of, to_z_up

_WORST_CUBOID_ERROR = 0.1  # Of the diagonal. Corners that are further off would teach a detector wrongly.


@dataclass(frozen=True)
class Mounted:
    """Something fixed to a tracked body, or to the room if `body` is None."""

    body: Body | None
    pose: np.ndarray


@dataclass(frozen=True)
class Target(Mounted):
    object_class: ObjectClass
    sides: np.ndarray
    error: float = 0.0  # Of its position, in metres.
    posed: bool = True  # If not, it is labelled by its position and a box.

    @property
    def radius(self) -> float:
        return float(np.linalg.norm(self.sides)) / 2


@dataclass(frozen=True)
class Scene:
    camera: Camera
    mount: Mounted
    targets: tuple[Target, ...]
    up: str = "z"
    clock_offset: float = 0.0
    # Ways to misread a log, which only diagnoses try.
    log_scale: float = 1.0
    log_inverted: bool = False
    log_scalar_first: bool = False

    @property
    def bodies(self) -> list[Body]:
        carriers = (item.body for item in (self.mount, *self.targets))
        return list({id(body): body for body in carriers if body is not None}.values())

    def shifted(self, clock_offset: float) -> "Scene":
        return replace(self, clock_offset=clock_offset)

    def smoothed(self, seconds: float = 0.02) -> "Scene":
        """For matching to images: interpolation reduces noise, so a raw log favours times between samples."""
        smooth = {id(body): body.smoothed(seconds) for body in self.bodies}
        targets = tuple(replace(target, body=smooth.get(id(target.body))) for target in self.targets)
        return replace(self, mount=replace(self.mount, body=smooth.get(id(self.mount.body))), targets=targets)

    def world_from(self, item: Mounted, times: np.ndarray) -> np.ndarray:
        """Poses [..., 4, 4] at these times of the camera's clock; NaN while the body is lost."""
        if item.body is None:
            return np.broadcast_to(item.pose, (*times.shape, 4, 4))
        logged = item.body.at(times.ravel() + self.clock_offset)
        return self.in_world(logged).reshape(*times.shape, 4, 4) @ item.pose

    def in_world(self, logged: np.ndarray) -> np.ndarray:
        """world_from_body, z up, of poses [N, 4, 4] as the log has them."""
        poses = logged.copy()
        if self.log_scalar_first:
            known = np.isfinite(poses[:, 0, 0])
            quaternions = np.roll(quaternion_of(poses[known, :3, :3]), -1, axis=-1)
            poses[known] = pose_from(poses[known, :3, 3], quaternions)
        poses[:, :3, 3] *= self.log_scale
        return to_z_up(invert(poses) if self.log_inverted else poses, self.up)

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """world_from_camera [..., 4, 4], and camera_from_object [..., targets, 4, 4]."""
        world_from_camera = self.world_from(self.mount, times)
        world_from_object = np.empty((*times.shape, len(self.targets), 4, 4))
        for index, target in enumerate(self.targets):
            world_from_object[..., index, :, :] = self.world_from(target, times)
        return world_from_camera, invert(world_from_camera)[..., None, :, :] @ world_from_object


def load_scene(recording: Recording, camera: Camera) -> Scene:
    """Read the recording's logs, each once. Flight logs take the calibration's origin, or the first's."""
    mocap, pose, read_log = recording.mocap, recording.camera.pose, cache(read_pose_log)
    named = [recording.camera.body, *(entry.body for entry in recording.targets)]
    sources = list(dict.fromkeys(filter(None, named)))
    logs = [choose_body(read_log(source.file), source.name, source.file) for source in sources]
    bodies: dict[BodySource | None, Body | None] = {None: None}
    for source, log in zip(sources, in_one_frame(logs, mocap.up, pose.origin), strict=True):
        shifted = replace(log, times=log.times + source.shift)
        bodies[source] = trusted_body(source.name or source.file.name, shifted, mocap.max_gap)
    carrier = bodies[recording.camera.body]
    targets = tuple(_target(entry, bodies[entry.body], carrier) for entry in recording.targets)
    return Scene(camera, Mounted(carrier, pose.matrix), targets, mocap.up, recording.clock_offset or 0.0)


def _target(entry: TargetEntry, body: Body | None, carrier: Body | None) -> Target:
    logs = [each.trajectory for each in (body, carrier) if each]
    stated = np.linalg.norm([log.usual_error for log in logs if isinstance(log, FlightLog)])
    error = float(stated) if entry.error is None else entry.error
    pose, has_attitude = entry.pose, body is None or body.trajectory.has_attitude
    if not has_attitude:  # Only the vertical part of its place on the body can be followed.
        pose = pose_from_rotation(entry.pose[:3, 3] * [0, 0, 1], np.eye(3))
        error = float(np.hypot(error, np.linalg.norm(entry.pose[:2, 3])))
    posed = has_attitude and bool(error <= _WORST_CUBOID_ERROR * np.linalg.norm(entry.size))
    return Target(body, pose, entry.object_class, entry.size, error, posed)
