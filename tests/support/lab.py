"""A small motion-capture lab with a known truth: a box and a camera in a textured room."""

from dataclasses import dataclass, field

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from bbtrain.formats.calibrations import write_camera_info
from bbtrain.formats.text_file import write_yaml
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import cuboid_corners
from bbtrain.runtime.geometry.rigid import (
    invert,
    pose_from,
    pose_from_rotation,
    pose_to_mapping,
    quaternion_of,
)

CAMERA = Camera(320, 240, 300.0, 300.0, 161.0, 118.0, "radtan", (-0.25, 0.0, 0.001, -0.001))
SIDES = np.array([0.4, 0.3, 0.16])
RIG_FROM_CAMERA = pose_from([0.06, -0.01, 0.03], [-0.52, 0.5, -0.47, 0.5])
_FACES = [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]]


def wander(seed, centre=(0, 0, 0), shift=0.2, turn=0.1):
    """A smooth path that does not repeat: a function from times to poses."""
    rng = np.random.default_rng(seed)
    rates, phases = rng.uniform(0.5, 2.5, (2, 3, 3)), rng.uniform(0, 6, (2, 3, 3))

    def poses(times):
        waves = np.sin(np.asarray(times)[:, None, None, None] * rates + phases).sum(axis=2) / 2
        return pose_from_rotation(
            np.add(centre, shift * waves[:, 0]), Rotation.from_rotvec(turn * waves[:, 1]).as_matrix()
        )

    return poses


def write_log(path, times, poses):
    np.savetxt(path, np.c_[times, poses[:, :3, 3], quaternion_of(poses)], fmt="%.9f")


def opencv_pixels(points, camera=CAMERA):
    flat = np.ascontiguousarray(points).reshape(-1, 3)
    pixels = cv2.projectPoints(flat, np.zeros(3), np.zeros(3), camera.matrix, np.array(camera.distortion))[0]
    return pixels.reshape(*points.shape[:-1], 2)


@dataclass
class Lab:
    seed: int = 0
    frames: int = 12
    fps: float = 30.0
    offset: float = 1.37
    moving: bool = True
    camera: Camera = CAMERA
    wall: np.ndarray | None = None  # A picture for the wall, in place of blotches.
    targets: dict = field(default_factory=dict)

    def __post_init__(self):
        self.rig = wander(self.seed, (0, 0, 1), 0.2 * self.moving, 0.1 * self.moving)
        self.targets = self.targets or {"box": wander(self.seed + 1000, (3, 0, 1), 0.5, 0.3)}
        self.times = np.arange(self.frames) / self.fps
        self.log_times = np.arange(0, self.times[-1] + 4, 0.01)

    def corners(self, name="box"):
        """In the camera's frame, for every frame."""
        at = self.times + self.offset
        return cuboid_corners(invert(self.rig(at) @ RIG_FROM_CAMERA) @ self.targets[name](at), SIDES)

    def images(self):
        rng = np.random.default_rng(self.seed)
        blotches = cv2.resize(
            rng.integers(40, 200, (60, 80, 3), np.uint8), (960, 720), interpolation=cv2.INTER_CUBIC
        )
        wall = blotches if self.wall is None else self.wall
        pixels = np.stack(np.meshgrid(np.arange(self.camera.width), np.arange(self.camera.height)), axis=-1)
        rays = self.camera.unproject(pixels.astype(float)).astype(np.float32)
        boxes = np.stack([self.corners(name) for name in self.targets], axis=1)
        image = None
        for pose, frame_boxes in zip(
            self.rig(self.times + self.offset) @ RIG_FROM_CAMERA, boxes, strict=True
        ):
            if self.moving or image is None:  # The wall is at x = 6 m, and the picture 9 m wide.
                x, y, z = cv2.split(cv2.transform(rays, pose[:3, :3]))
                reach, scale = float(6 - pose[0, 3]) / x, wall.shape[1] / 9
                across = wall.shape[1] / 2 - scale * (float(pose[1, 3]) + reach * y)
                down = wall.shape[0] / 2 - scale * (float(pose[2, 3]) - 1 + reach * z)
                room = cv2.remap(wall, across, down, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
            image = room.copy()
            faces = [(box[face], shade) for box in frame_boxes for shade, face in enumerate(_FACES)]
            for face, shade in sorted(faces, key=lambda item: -np.linalg.norm(item[0].mean(axis=0))):
                if self.camera.in_field(face).all():
                    outline = (opencv_pixels(face, self.camera) * 16).round().astype(np.int32)
                    cv2.fillConvexPoly(image, outline, (10, 10 * shade, 250 - 15 * shade), cv2.LINE_AA, 4)
            yield image

    def write(self, folder):
        """Write the files, and return the content of a right recording file for them."""
        (folder / "frames").mkdir(parents=True)
        for index, image in enumerate(self.images()):
            cv2.imwrite(str(folder / "frames" / f"frame{index}.jpg"), image)
        return self.write_logs(folder)

    def write_logs(self, folder):
        write_camera_info(folder / "camera.yaml", self.camera)
        for name, path in {"rig": self.rig, **self.targets}.items():
            write_log(folder / f"{name}.txt", self.log_times, path(self.log_times))
        if self.moving:
            camera = {"body": {"file": "rig.txt"}, "pose": pose_to_mapping(RIG_FROM_CAMERA)}
        else:
            camera = {"pose": pose_to_mapping(self.rig([0])[0] @ RIG_FROM_CAMERA)}
        targets = [
            {"class": name, "body": {"file": f"{name}.txt"}, "size": SIDES.tolist()} for name in self.targets
        ]
        recording = {
            "frames": "frames",
            "fps": self.fps,
            "camera": {"calibration": "camera.yaml", **camera},
            "mocap": {"clock_offset": self.offset},
            "targets": targets,
        }
        write_yaml(folder / "recording.yaml", recording)
        return recording
