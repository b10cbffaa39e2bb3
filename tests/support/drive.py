"""A short drive towards a parked, brightly painted car, drawn and saved in KITTI's tracking format."""

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from bbtrain.runtime.geometry.cuboid import UNIT_CORNERS

MATRIX = np.array([[120.0, 0, 64], [0, 120, 48], [0, 0, 1]])
CAMERA_FROM_IMU = np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]])
EARTH_RADIUS = 6378137.0
FACES = {(0, 1, 3, 2): (0, 0, 255), (4, 5, 7, 6): (0, 255, 255), (0, 1, 5, 4): (255, 0, 0),
         (2, 3, 7, 6): (255, 0, 255), (1, 3, 7, 5): (255, 255, 255)}  # fmt: skip
# A network small enough to learn this car in seconds.
TINY = {
    "pretrained": False,
    "detector.backbone": "test_resnet",
    "detector.width": 32,
    "refiner.backbone": "test_resnet",
    "refiner.crop_size": 32,
    "batch.windows": 4,
    "batch.window_size": 64,
    "batch.crops": 12,
    "augment.zoom": 1.1,
    "augment.roll": 0.05,
    "augment.strength": 0.0,
    "val_frames": 4,
    "wandb.mode": "disabled",
}


def write_drive(folder, name, length, frames=40):
    for part in (f"image_02/{name}", "label_02", "calib", "oxts"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    sides, heading = length * np.array([1, 0.45, 0.4]), 0.6
    centre = length * np.array([4.5, 0.2, -0.4])
    rotation = CAMERA_FROM_IMU @ Rotation.from_rotvec([0, 0, heading]).as_matrix()
    labels, oxts = [], []
    for frame in range(frames):
        time = frame / 10
        driver = length * np.array([0.1 * time**2, 0.6 * np.sin(2 * time), 0])
        position = CAMERA_FROM_IMU @ (centre - driver)
        points = (UNIT_CORNERS * sides) @ rotation.T + position
        pixels = (points @ MATRIX.T)[:, :2] / points[:, 2:]
        image = np.full((96, 128, 3), 70, np.uint8)
        for face, colour in FACES.items():
            middle = points[list(face)].mean(0)
            if (middle - position) @ middle < 0:
                cv2.fillConvexPoly(
                    image, (16 * pixels[list(face)]).round().astype(np.int32), colour, cv2.LINE_AA, 4
                )
        cv2.imwrite(str(folder / f"image_02/{name}/{frame:06}.png"), image)
        numbers = [
            *pixels.min(0),
            *pixels.max(0),
            *sides[::-1],
            *np.add(position, [0, sides[2] / 2, 0]),
            -heading - np.pi / 2,
        ]
        labels.append(f"{frame} 0 Car 0 0 0 {_joined(numbers)}")
        oxts.append([*np.degrees(driver[[1, 0]] / EARTH_RADIUS), *[0.0] * 28])
    (folder / f"label_02/{name}.txt").write_text("\n".join(labels))
    np.savetxt(folder / f"oxts/{name}.txt", oxts)
    matrices = {f"P{k}:": np.c_[MATRIX, np.zeros(3)] for k in range(4)}
    matrices |= {
        "R_rect": np.eye(3),
        "Tr_velo_cam": np.c_[CAMERA_FROM_IMU, np.zeros(3)],
        "Tr_imu_velo": np.eye(4)[:3],
    }
    (folder / f"calib/{name}.txt").write_text(
        "".join(f"{key} {_joined(m.ravel())}\n" for key, m in matrices.items())
    )


def _joined(numbers):
    return " ".join(f"{number:.6f}" for number in numbers)
