"""Pictures to put behind and under the vehicles. Each generated one is fixed by its key.

All are BGRA, which OpenCV remaps more than twice as fast as BGR.
"""

from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np

from bbtrain.runtime.io.frames import read_image
from bbtrain.simulation.palette import any_colour

SIZE = 512
LARGEST_PHOTOGRAPH = 2048
MIP_LEVELS = 7


@lru_cache(maxsize=64)
def photograph(path: Path) -> np.ndarray:
    image = read_image(path)
    shrink = LARGEST_PHOTOGRAPH / max(image.shape)
    if shrink < 1:
        image = cv2.resize(image, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
    return cv2.cvtColor(image, cv2.COLOR_BGR2BGRA)


@lru_cache(maxsize=128)
def generated_view(*key: int) -> np.ndarray:
    """Sky over buildings and trees, or a cluttered room."""
    rng = np.random.default_rng(key)
    outdoors, horizon = rng.random() < 0.6, SIZE // 2
    sky = np.array([0.95, 0.8, 0.6]) + rng.uniform(-0.8, 1) * np.array([0, 0.15, 0.35])
    top, bottom = sky * rng.uniform(0.7, 1) if outdoors else _dull_colour(rng), _dull_colour(rng)
    ramp = np.linspace(0.8, 1.05, horizon)[:, None]
    column = (255 * np.vstack([top * ramp, bottom * ramp])).clip(0, 255).astype(np.uint8)
    image = cv2.resize(column[:, None], (2 * SIZE, SIZE), interpolation=cv2.INTER_NEAREST)
    if outdoors:
        image[:horizon] = _clouded(rng, image[:horizon])
    for _ in range(rng.integers(20, 120)):
        x = int(rng.integers(2 * SIZE))
        y = int(horizon + rng.integers(30) if outdoors else rng.integers(SIZE))
        width, height = np.exp(rng.uniform(2, 5, 2)).astype(int)
        colour, kind = (255 * _dull_colour(rng)).tolist(), rng.random()
        if kind < 0.4:
            cv2.rectangle(image, (x, y - height), (x + width, y), colour, -1)
            step = rng.integers(8, 30)
            for inset in range(3):
                windows = image[max(y - height, 0) + inset + 3 : y : step, x : x + width]
                windows[:, np.arange(windows.shape[1]) % step > step // 2] //= 2
        elif kind < 0.7:
            leaves = np.array([0.6, 1, 0.75]) * rng.uniform(40, 130) if outdoors else np.array(colour)
            for dx, dy, shade in rng.normal(0, [width / 5, height / 6, 0.2], (14, 3)):
                centre = int(x + dx), int(y - height / 2 + dy)
                cv2.circle(image, centre, int(width // 8 + 1), (leaves * (1 + shade)).tolist(), -1)
        else:
            end = x + int(rng.normal(0, width) * (rng.random() < 0.5)), y - height
            cv2.line(image, (x, y), end, colour, int(rng.integers(1, 5)))
    return _mottled(rng, cv2.GaussianBlur(image, (3, 3), 0.7), rng.uniform(0, 0.02 if outdoors else 0.1))


@lru_cache(maxsize=128)
def generated_sky(*key: int) -> np.ndarray:
    """From deep blue to overcast, and empty: where far drones, birds and aircraft are mostly seen."""
    rng = np.random.default_rng(key)
    zenith = np.array([0.8, 0.52, 0.3]) + rng.uniform(0, 1) ** 2 * np.array([0, 0.25, 0.45])
    ramp = np.linspace(0, rng.uniform(0, 0.4), SIZE)[:, None]
    column = 255 * rng.uniform(0.75, 1.1) * (zenith + ramp * (0.85 - zenith))
    image = cv2.resize(column.astype(np.uint8)[:, None], (2 * SIZE, SIZE), interpolation=cv2.INTER_NEAREST)
    return cv2.cvtColor(_clouded(rng, image), cv2.COLOR_BGR2BGRA)


def cluttered(rng: np.random.Generator, picture: np.ndarray) -> np.ndarray:
    """A picture with the hard edges of a room on it: screens, boards, bricks, blinds, rails and cables."""
    image, size = picture.copy(), np.array(picture.shape[1::-1])
    for _ in range(rng.integers(15, 70)):
        (x, y), (width, height) = rng.integers(size), np.exp(rng.uniform(1, 5.3, 2)).astype(int)
        grey = rng.uniform(0.02, 0.15) if rng.random() < 0.45 else None
        colour = np.append(255 * (any_colour(rng, 0.6) * 0.85 if grey is None else np.full(3, grey)), 255)
        kind, region = rng.random(), image[y : y + height, x : x + width]
        if kind < 0.2:
            cable = np.cumsum(np.cumsum(rng.normal(0, [10, 4], (8, 2)), 0), 0) + np.array([x, y])
            cv2.polylines(image, [cable.astype(np.int32)], False, colour.tolist(), 1, cv2.LINE_AA)
        elif kind < 0.35:
            region[:] = cv2.convertScaleAbs(region, alpha=rng.uniform(0.1, 0.5))
        else:
            cv2.addWeighted(region, rng.uniform(0, 0.3), region, 0, 0, dst=region)
            cv2.add(region, 0.8 * colour, dst=region)
        if kind > 0.75:
            course, joint = rng.integers(3, 14), (colour * rng.uniform(0.4, 1.5) + 10).clip(0, 255)
            region[::course] = joint
            for row in range(0, len(region) * (kind > 0.87), course):
                region[row : row + course, row * 3 // 2 % (3 * course) :: 3 * course] = joint
    return image


@lru_cache(maxsize=64)
def generated_ground(*key: int) -> tuple[np.ndarray, ...]:
    """A tile of road with lanes along its rows, and the same at ever smaller sizes."""
    rng = np.random.default_rng(key)
    colour = rng.uniform(0.2, 0.65) * rng.uniform(0.95, 1.05, 3) if rng.random() < 0.8 else _dull_colour(rng)
    image = np.full((SIZE, SIZE, 3), 255 * colour.clip(0, 1), np.uint8)
    for _ in range(rng.integers(3)):
        row = int(rng.integers(SIZE))
        verge = (
            np.array([0.2, 0.45, 0.33]) * rng.uniform(0.5, 1.3) if rng.random() < 0.5 else _dull_colour(rng)
        )
        image[row : row + rng.integers(20, 130)] = 255 * verge.clip(0, 1)
    for row in range(0, SIZE, rng.integers(70, 260)):
        dash = rng.choice([64, 128, SIZE])
        image[row : row + 3, np.arange(SIZE) // dash % 2 == 0] = rng.uniform(150, 250)
    for _ in range(rng.integers(25)):  # Patches, and the shadows of trees.
        (x, y), (width, height) = rng.integers(SIZE, size=2), rng.integers(8, 90, 2)
        spot = image[y : y + height, x : x + width]
        spot[:] = cv2.convertScaleAbs(spot, alpha=rng.uniform(0.55, 1.2))
    levels = [_mottled(rng, image, rng.uniform(0.03, 0.09))]
    for _ in range(MIP_LEVELS - 1):
        levels.append(cv2.pyrDown(levels[-1]))
    return tuple(levels)


def _clouded(rng: np.random.Generator, sky: np.ndarray) -> np.ndarray:
    noise: np.ndarray = np.zeros((2, 2), np.float32)
    for cells in (5, 11, 24, 60, 130):
        noise = cv2.resize(noise, (cells, cells), interpolation=cv2.INTER_CUBIC)
        noise += rng.standard_normal((cells, cells), np.float32) * (5 / cells) ** 0.6
    cover = (rng.uniform(0.3, 2) * (cv2.resize(noise, sky.shape[1::-1]) - rng.uniform(-1, 3))).clip(0, 1)
    return cv2.blendLinear(sky, np.full_like(sky, rng.integers(150, 250)), 1 - cover, cover)


def _dull_colour(rng: np.random.Generator) -> np.ndarray:
    return 0.6 * any_colour(rng, 0.5) + 0.4 * rng.uniform(0.2, 0.8)


def _mottled(rng: np.random.Generator, image: np.ndarray, strength: float) -> np.ndarray:
    """The image with its brightness varied at every scale."""
    noise = np.zeros((4, 4), np.float32)
    for cells in (8, 24, 64, 160, 400):
        noise = cv2.resize(noise, (cells, cells)) + rng.standard_normal((cells, cells), np.float32)
    gain = cv2.resize(cv2.convertScaleAbs(noise, alpha=128 * strength, beta=128), image.shape[1::-1])
    image = cv2.multiply(image, cv2.cvtColor(gain, cv2.COLOR_GRAY2BGR), scale=1 / 128)
    return cv2.cvtColor(image, cv2.COLOR_BGR2BGRA)
