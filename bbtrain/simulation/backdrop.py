"""What lies behind the vehicles: a picture at infinity, and a ground plane for cars."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from bbtrain.runtime.geometry.camera import Camera
from bbtrain.simulation.motion import from_angles, log_uniform
from bbtrain.simulation.textures import (
    SIZE,
    cluttered,
    generated_ground,
    generated_sky,
    generated_view,
    photograph,
)

GRID = 8  # Rays are traced for every eighth pixel, and the rest interpolated.
STRIP = 16  # Rows of ground that share a level of detail.
GENERATED_SHARE = 0.2  # Where there are photographs too.
SKY_SHARE, CLUTTERED_SHARE, DARK_SHARE = 0.2, 0.5, 0.5  # Of the harsh backdrops.
GENERATED_VIEWS, GENERATED_GROUNDS = 128, 48  # Per seed and split.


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

    def descent(self, rays: PixelRays, world_from_camera: np.ndarray) -> np.ndarray:
        """How far each pixel's ray falls for a unit of depth."""
        return rays.upsampled(
            rays.coarse @ -world_from_camera[2, :3].astype(np.float32) / rays.coarse[..., 2]
        )

    def draw(
        self, image: np.ndarray, rays: PixelRays, world_from_camera: np.ndarray, descent: np.ndarray
    ) -> None:
        rotation, eye = world_from_camera[:3, :3], world_from_camera[:3, 3]
        under = (eye[:2] / self.texel + self.origin) % SIZE
        to_texels = np.vstack(
            [eye[2] / self.texel * rotation[:2] - np.outer(under, rotation[2]), -rotation[2]]
        )
        to_tiles = to_texels / [[SIZE], [SIZE], [1]]
        on_ground = (descent > 1 / self.reach).view(np.uint8)
        for top in range(0, len(image), STRIP):
            rows = slice(top, top + STRIP)
            if not cv2.countNonZero(on_ground[rows]):
                continue
            slope = max(float(descent[rows, image.shape[1] // 2].mean()), 1 / self.reach)
            footprint = eye[2] / self.texel / rays.camera.fx / slope**1.5
            tile = self.levels[min(max(round(math.log2(footprint)), 0), len(self.levels) - 1)]
            places = cv2.perspectiveTransform(rays.slopes[rows], to_tiles)
            # OpenCV's own wrapping is ten times slower.
            places = (places - np.floor(places)) * (len(tile) - 1)
            cv2.copyTo(cv2.remap(tile, places, None, cv2.INTER_LINEAR), on_ground[rows], image[rows])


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
        last = np.array(self.picture.shape[1::-1]) - 1.01
        mirror_tiled = np.abs((places + last) % (2 * last) - last)
        places = rays.upsampled(mirror_tiled.astype(np.float32))
        if self.ground is None:
            image = cv2.remap(self.picture, places, None, cv2.INTER_LINEAR)
        else:
            descent = self.ground.descent(rays, world_from_camera)
            sky_rows = 1 + np.flatnonzero(descent.min(1) <= 1 / self.ground.reach).max(initial=0)
            image = np.zeros((*descent.shape, 4), np.uint8)
            image[:sky_rows] = cv2.remap(self.picture, places[:sky_rows], None, cv2.INTER_LINEAR)
            self.ground.draw(image, rays, world_from_camera, descent)
        return cv2.transform(cv2.cvtColor(image, cv2.COLOR_BGRA2BGR), self.tint)


@dataclass(frozen=True)
class Backdrops:
    """The backdrops of one split."""

    photographs: Sequence[Path]
    key: tuple[int, ...]

    def ground(self, rng: np.random.Generator, car_length: float, least_reach: float) -> Ground:
        """Its pattern is scaled to the cars, so that it does not give their size away."""
        levels = generated_ground(*self.key, 1, int(rng.integers(GENERATED_GROUNDS)))
        texel, reach = car_length * log_uniform(rng, 0.007, 0.014), log_uniform(rng, 25, 200)
        return Ground(levels, texel, rng.uniform(0, SIZE, 2), max(reach, least_reach))

    def backdrop(
        self,
        rng: np.random.Generator,
        camera: Camera,
        world_from_camera: np.ndarray,
        ground: Ground | None,
        harsh: bool = False,
    ) -> Backdrop:
        """A backdrop centred on this view. A harsh one may be bare sky, or dark and cluttered."""
        source, open_sky = None, harsh and ground is None and rng.random() < SKY_SHARE
        harsh = harsh and not open_sky
        if open_sky:
            picture = generated_sky(*self.key, 2, int(rng.integers(GENERATED_VIEWS)))
        elif self.photographs and rng.random() >= GENERATED_SHARE:
            path = self.photographs[int(rng.integers(len(self.photographs)))]
            source, picture = path.name, photograph(path)
        else:
            picture = generated_view(*self.key, 0, int(rng.integers(GENERATED_VIEWS)))
        if harsh and ground is None and rng.random() < CLUTTERED_SHARE:
            picture = cluttered(rng, picture)
        x, y, z = world_from_camera[:3, 2]
        size = np.array(picture.shape[1::-1])
        filling = max(np.array(camera.size) / size)  # The magnification at which it just fills the frame.
        magnification = max(0.7, filling) * log_uniform(rng, *((0.7, 1.6) if harsh else (1, 2)))
        spare = (size - np.array(camera.size) / magnification).clip(0) / 2
        centre, pitch = size / 2 + spare * rng.uniform(-1, 1, 2) * [1, 0.7], np.arcsin(z)
        if ground is not None:
            centre[1], pitch = size[1] * rng.uniform(0.5, 0.7), 0
        density = camera.fx / magnification * np.array([rng.choice([-1, 1]), 1])
        saturation = rng.uniform(0.5, 1.2)
        tint = (saturation * np.eye(3) + (1 - saturation) / 3) * rng.uniform(0.92, 1.08, (3, 1))
        haze = rng.uniform(0, 0.3)
        gain, lift = rng.uniform(0.8, 1.3) * (1 - haze), 170 * haze
        if harsh and rng.random() < DARK_SHARE:
            gain = rng.uniform(0.4, 1.3)
            lift = 10 - gain**2 * rng.uniform(0, 60)
        tint = np.column_stack([tint * gain, np.full(3, lift)])
        frame = from_angles(np.arctan2(y, x), pitch).T
        return Backdrop(source, picture, frame, density, centre, tint, ground)
