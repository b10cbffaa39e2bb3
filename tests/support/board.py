"""Pictures of a calibration board, taken by a tracked camera or of a tracked board."""

from dataclasses import dataclass

import cv2
import numpy as np

from bbtrain.formats.calibrations import write_camera_info
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.rigid import invert, pose_from
from support.lab import wander, write_log

CAMERA = Camera(640, 480, 520.0, 520.0, 322.0, 236.0, "radtan", (-0.2, 0.05, 0.001, -0.001))
ON_BODY = pose_from([0.08, -0.03, 0.05], [0.3, -0.5, 0.1, 0.8])
IN_ROOM = pose_from([1, 2, 0.5], [0.6, 0.2, -0.7, 0.3])
SQUARE, MARKER, PIXELS_PER_SQUARE = 0.05, 0.0375, 48


@dataclass
class BoardTake:
    squares: tuple[int, int]
    charuco: bool = False
    fixed: bool = False
    frames: int = 24
    fps: float = 3.0
    offset: float = 1.234
    seed: int = 0
    camera: Camera = CAMERA
    reach: float = 0.08

    @property
    def truth(self):
        return IN_ROOM if self.fixed else ON_BODY

    def camera_from_board(self, log_times):
        return wander(self.seed, (0, 0, 0.65), self.reach, np.array([0.5, 0.5, 1.3]))(log_times)

    def print_out(self):
        columns, rows = self.squares
        if self.charuco:
            dictionary = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_5X5_100)
            board = cv2.aruco.CharucoBoard(self.squares, SQUARE, MARKER, dictionary)
            board.setLegacyPattern(True)
            picture = board.generateImage((columns * PIXELS_PER_SQUARE, rows * PIXELS_PER_SQUARE))
        else:
            shades = np.indices((rows, columns)).sum(axis=0) % 2 * 255
            picture = np.kron(shades, np.ones((PIXELS_PER_SQUARE,) * 2)).astype(np.uint8)
        return cv2.GaussianBlur(np.pad(picture, PIXELS_PER_SQUARE, constant_values=255), (0, 0), 0.8)

    def write(self, folder):
        """Write the files, and return the keys of `bbtrain calibrate`."""
        (folder / "frames").mkdir(parents=True)
        picture, rng = self.print_out(), np.random.default_rng(self.seed)
        rays = self.camera.unproject(
            np.stack(np.meshgrid(np.arange(640.0), np.arange(480.0)), axis=-1)
        ).astype(np.float32)
        noise = rng.integers(0, 8, (480, 640), np.uint8)
        for index, pose in enumerate(
            invert(self.camera_from_board(np.arange(self.frames) / self.fps + self.offset))
        ):
            x, y, z = cv2.split(cv2.transform(rays, pose[:3, :3]))
            reach, scale = float(-pose[2, 3]) / z, PIXELS_PER_SQUARE / SQUARE
            across = picture.shape[1] / 2 + scale * (float(pose[0, 3]) + reach * x)
            down = picture.shape[0] / 2 + scale * (float(pose[1, 3]) + reach * y)
            image = cv2.remap(picture, across, down, cv2.INTER_LINEAR, borderValue=110)
            cv2.imwrite(str(folder / "frames" / f"{index}.jpg"), cv2.addWeighted(image, 0.8, noise, 1, 15))
        times = np.arange(0, self.frames / self.fps + 3, 0.01)
        seen = self.camera_from_board(times)
        write_log(
            folder / "body.txt", times, IN_ROOM @ (seen if self.fixed else invert(seen)) @ invert(ON_BODY)
        )
        write_camera_info(folder / "camera.yaml", self.camera)
        return {
            "poses": folder / "body.txt",
            "source": folder / "frames",
            "fps": self.fps,
            "camera": folder / "camera.yaml",
            "squares": list(self.squares),
            "square_size": SQUARE,
            "marker_size": MARKER if self.charuco else None,
            "fixed": self.fixed,
        }
