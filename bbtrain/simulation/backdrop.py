"""What lies behind the vehicles: a picture at infinity that turns with the camera, and a ground plane for cars."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from bbtrain.formats.camera import Camera
from bbtrain.simulation.motion import log_uniform, turned
from bbtrain.simulation.textures import SIZE, generated_ground, generated_view, photograph

GRID = 8  # Rays are traced for every eighth pixel, and the rest interpolated.
STRIP = 16  # Rows of ground that share a level of detail.
GENERATED_SHARE = 0.2  # Where there are photographs too.
GENERATED_VIEWS, GENERATED_GROUNDS = 96, 48  # Per seed and split.


class PixelRays:
    """The direction of each pixel of a camera."""

    def __init__(self, camera: Camera) -> None:
        self.camera = camera
        across, down = ((np.arange(-(-side // GRID) + 2) - 0.5) * GRID - 0.5 for side in camera.size)
        self.coarse = camera.unproject(np.stack(np.meshgrid(across, down), axis=-1)).astype(np.float32)
        self.slopes = np.ascontiguousarray(self.upsampled(self.coarse[..., :2] / self.coarse[..., 2:]))

    def upsampled(self, values: np.ndarray) -> np.ndarray:
        width, height = self.camera.size
        return cv2.resize(values, None, fx=GRID, fy=GRID)[GRID : GRID + height, GRID : GRID + width]


@dataclass(frozen=True)
class Ground:
    levels: tuple[np.ndarray, ...]
    texel: float  # Metres.
    origin: np.ndarray  # In texels.
    reach: float  # In heights of the camera.

    def draw(self, image: np.ndarray, rays: PixelRays, world_from_camera: np.ndarray) -> None:
        rotation, eye = world_from_camera[:3, :3], world_from_camera[:3, 3]
        under = (eye[:2] / self.texel + self.origin) % SIZE
        to_texels = np.vstack([eye[2] / self.texel * rotation[:2] - np.outer(under, rotation[2]), -rotation[2]])
        descent = cv2.transform(rays.slopes, to_texels[2:])
        on_ground = cv2.compare(descent, np.array(1 / self.reach), cv2.CMP_GT)
        for top in range(0, len(image), STRIP):
            rows = slice(top, top + STRIP)
            if not cv2.countNonZero(on_ground[rows]):
                continue
            slope = max(float(descent[rows, image.shape[1] // 2].mean()), 1 / self.reach)
            footprint = eye[2] / self.texel / rays.camera.fx / slope**1.5
            level = int(np.clip(np.round(np.log2(footprint)), 0, len(self.levels) - 1))
            places = cv2.perspectiveTransform(rays.slopes[rows], to_texels * [[0.5**level], [0.5**level], [1]])
            strip = cv2.remap(self.levels[level], places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
            cv2.copyTo(strip, on_ground[rows], image[rows])


@dataclass(frozen=True)
class Backdrop:
    source: str | None  # The photograph's file name.
    picture: np.ndarray
    picture_from_world: np.ndarray  # Azimuth and elevation are taken in this frame.
    density: np.ndarray  # Texels a radian, across and down.
    centre: np.ndarray
    tint: np.ndarray
    ground: Ground | None

    def draw(self, rays: PixelRays, world_from_camera: np.ndarray) -> np.ndarray:
        rotation = self.picture_from_world @ world_from_camera[:3, :3]
        x, y, z = cv2.split(cv2.transform(rays.coarse, rotation))
        # Azimuths are counted from the camera's own, so that their jump at half a turn is never in view.
        heading = float(np.arctan2(rotation[1, 2], rotation[0, 2]))
        azimuth = (np.arctan2(y, x) - heading + np.pi) % (2 * np.pi) - np.pi + heading
        places = self.centre - self.density * np.stack([azimuth, np.arcsin(z.clip(-1, 1))], axis=-1)
        places = rays.upsampled(places.astype(np.float32))
        image = cv2.remap(self.picture, places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT_101)
        if self.ground is not None:
            self.ground.draw(image, rays, world_from_camera)
        return cv2.transform(image, self.tint)


@dataclass(frozen=True)
class Scenery:
    """The backdrops of one split."""

    photographs: Sequence[Path]
    key: tuple[int, ...]

    def choose(
        self, rng: np.random.Generator, camera: Camera, world_from_camera: np.ndarray, car_length: float | None
    ) -> Backdrop:
        """A backdrop centred on this view. It has a ground, scaled to the cars, if there are any."""
        source = None
        if self.photographs and rng.random() >= GENERATED_SHARE:
            path = self.photographs[rng.integers(len(self.photographs))]
            source, picture = path.name, photograph(path)
        else:
            picture = generated_view(*self.key, 0, int(rng.integers(GENERATED_VIEWS)))
        x, y, z = world_from_camera[:3, 2]
        size = np.array(picture.shape[1::-1])
        filling = max(np.array(camera.size) / size)  # The magnification at which it just fills the frame.
        magnification = max(1, filling) * log_uniform(rng, 1, 2)
        spare = (size - np.array(camera.size) / magnification) / 2
        centre, ground, pitch = size / 2 + spare * rng.uniform(-1, 1, 2) * [1, 0.8], None, np.arcsin(z)
        if car_length is not None:
            levels = generated_ground(*self.key, 1, int(rng.integers(GENERATED_GROUNDS)))
            texel = car_length * log_uniform(rng, 0.007, 0.014)
            ground = Ground(levels, texel, rng.uniform(0, SIZE, 2), log_uniform(rng, 40, 200))
            centre[1], pitch = size[1] * rng.uniform(0.5, 0.7), 0
        density = camera.fx / magnification * np.array([rng.choice([-1, 1]), 1])
        saturation = rng.uniform(0.5, 1.2)
        tint = (saturation * np.eye(3) + (1 - saturation) / 3) * rng.uniform(0.92, 1.08, (3, 1))
        frame = turned(np.arctan2(y, x), pitch).T
        return Backdrop(source, picture, frame, density, centre, tint * rng.uniform(0.7, 1.25), ground)
