"""A detector that needs no training, and its footage: a cuboid whose corners are dots of eight colours."""

import cv2
import numpy as np
import torch
from torch import nn

from bbtrain.datasets.writer import DatasetWriter
from bbtrain.detectors.detector import Detector
from bbtrain.formats.calibrations import write_camera_info
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import UNIT_CORNERS
from bbtrain.runtime.geometry.rigid import invert, pose_from, quaternion_of
from bbtrain.runtime.io.camera_path import LEVEL_ALONG_X
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.tracking.priors import SizePrior
from support.true_world import CLASSES, SIDES, Actor

FISHEYE = Camera(400, 300, 330.0, 330.0, 199.5, 149.5, "equidistant", (0.05, -0.01))
FPS = 20
GREY = 114
ACTOR = Actor(lambda time: [2.2 + 0.2 * np.cos(3 * time), 0.3 * np.sin(3 * time), -2.2])


def camera_at(time):
    """Swaying, and looking down at 45 degrees."""
    return (
        pose_from([0, 0.1 * np.sin(2 * time), 0], [0, np.sin(np.pi / 8), 0, np.cos(np.pi / 8)])
        @ LEVEL_ALONG_X
    )


def read_dots(images):
    """Score, corners, sigma and sides, from the centre of each colour."""
    signs = torch.tensor(2 * UNIT_CORNERS, dtype=torch.float32)
    weights = ((images.float() - GREY) @ signs.T - 130).relu()  # A dot gives its own colour 330, others 110.
    mass = weights.sum((1, 2))
    down, across = (torch.arange(images.shape[axis]).float()[:, None] for axis in (1, 2))
    moments = torch.stack([(weights.sum(1) * across).sum(1), (weights.sum(2) * down).sum(1)], -1)
    corners = moments / (mass[..., None] + 1e-6)
    score = 0.9 * (mass.amin(1) / 20).clamp(max=1)
    return score, corners, 0 * corners + 0.3, 0 * score[:, None] + torch.tensor(SIDES / SIDES[0]).float()


class DotFinder(nn.Module):
    def forward(self, image):
        score, *cuboid = (output[:, None] for output in read_dots(image))
        return score, (0 * score).long(), *cuboid


class DotRefiner(nn.Module):
    crop_size = 64

    def forward(self, crops, class_index):
        return read_dots(crops)


def dot_detector(refiner=True, classes=CLASSES):
    """Its idea of the length is twice the truth."""
    priors = [SizePrior(2 * float(SIDES[0]))] * len(classes)
    return Detector(DotFinder(), DotRefiner() if refiner else None, classes, priors, {"image_size": 400})


def photograph(time):
    image = np.full((FISHEYE.height, FISHEYE.width, 3), GREY, np.uint8)
    for corner, pixel in zip(
        UNIT_CORNERS, FISHEYE.project(ACTOR.corners(time, camera_at(time))), strict=True
    ):
        colour = (GREY + 220 * corner).tolist()
        cv2.circle(image, np.round(16 * pixel).astype(int).tolist(), 40, colour, -1, cv2.LINE_AA, 4)
    return image


def label_at(time):
    pose = invert(camera_at(time)) @ ACTOR.pose(time)
    corners = FISHEYE.project(ACTOR.corners(time, camera_at(time)))
    columns = {"sides": SIDES, "position": pose[:3, 3], "quaternion": quaternion_of(pose)}
    return Cuboids.of(corners, track=0, classes="quad", **columns)


def write_footage(folder, frames):
    """A dataset whose one sequence, `flight`, also serves as a source. Returns the keys that track it."""
    writer = DatasetWriter(folder / "dataset")
    writer.add_class(CLASSES[0])
    times = np.arange(frames) / FPS
    with writer.sequence("flight", FISHEYE, "test") as sequence:
        for index, time in enumerate(times):
            sequence.add_frame(f"frame{index}.png", photograph(time), time, camera_at(time), label_at(time))
    writer.finish()
    poses = np.array([camera_at(time) for time in times])
    np.savetxt(folder / "poses.tum", np.c_[times, poses[:, :3, 3], quaternion_of(poses)])
    write_camera_info(folder / "camera.yaml", FISHEYE)
    source = folder / "dataset/flight/images"
    return {"source": source, "camera": folder / "camera.yaml", "poses": folder / "poses.tum", "fps": FPS}
