"""Augmentation that leaves every corner where it is: background, occlusion, blur and lighting."""

from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np

from bbtrain.datasets.augment import Augmentation
from bbtrain.formats.frames import background_files
from bbtrain.runtime.geometry.cuboid import apparent_size
from bbtrain.runtime.io.frames import read_image

_listed = lru_cache(maxsize=4)(background_files)


def restyle(
    image: np.ndarray, corners: np.ndarray, settings: Augmentation, rng: np.random.Generator
) -> np.ndarray:
    """Apply each augmentation with its probability to a square image of objects with corners [n, 8, 2]."""
    chances = [settings.background, settings.occlusion, settings.blur, settings.lighting]
    background, occlusion, blur, lighting = rng.random(4) < chances
    known = corners[np.isfinite(corners).all((1, 2))]
    if background and len(known) == len(corners):
        image = _replace_background(image, known, _background(len(image), settings.backgrounds, rng), rng)
    if occlusion and len(known):
        image = _occlude(image, known[rng.integers(len(known))], rng)
    if blur:
        image = _blur(image, rng)
    return _relight(image, rng) if lighting else image


def _replace_background(
    image: np.ndarray, corners: np.ndarray, background: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Keep an irregular patch around each object: an exact one would give the cuboid away to the network."""
    mask = np.zeros(image.shape[:2], np.uint8)
    for cuboid, size in zip(corners, apparent_size(corners), strict=True):
        extra = cuboid.mean(0) + rng.normal(size=(10, 2)) * 0.3 * size
        middle = cuboid.mean(0)
        outline = np.vstack([middle + (cuboid - middle) * rng.uniform(0.9, 1.4, (8, 1)), extra])
        cv2.fillConvexPoly(mask, cv2.convexHull(outline.clip(-1e4, 1e4).astype(np.int32)), (255,))
    kept = cv2.blur(mask, (5, 5)).astype(np.float32) / 255
    return cv2.blendLinear(image, background, kept, 1 - kept)


def _background(side: int, folder: str | None, rng: np.random.Generator) -> np.ndarray:
    if folder is None:
        octaves = [
            rng.uniform(-1, 1, (n, n, 3)).astype(np.float32) * rng.uniform(0, 70) for n in (2, 5, 13, 37)
        ]
        noise = np.sum([cv2.resize(octave, (side, side)) for octave in octaves], axis=0)
        return (noise + rng.uniform(40, 215)).clip(0, 255).astype(np.uint8)
    files = _listed(Path(folder))
    photograph = _photograph(files[rng.integers(len(files))])
    span = max(1, int(min(photograph.shape[:2]) * rng.uniform(0.2, 1)))
    top, left = (rng.integers(size - span + 1) for size in photograph.shape[:2])
    return cv2.resize(photograph[top : top + span, left : left + span], (side, side))


@lru_cache(maxsize=128)
def _photograph(path: Path) -> np.ndarray:
    image = read_image(path)
    scale = min(1.0, 640 / max(image.shape))
    return cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)


def _occlude(image: np.ndarray, corners: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Cover a part of the object with another part of the image, recoloured."""
    size = min(float(apparent_size(corners)), len(image))
    centre = corners.mean(0) + rng.normal(size=2) * 0.2 * size
    outline = centre + rng.uniform(-1, 1, (7, 2)) * rng.uniform(0.08, 0.3, 2) * size
    mask = np.zeros(image.shape[:2], np.uint8)
    cv2.fillConvexPoly(mask, cv2.convexHull(outline.clip(-1e4, 1e4).astype(np.int32)), (1,))
    shift = (rng.uniform(0.3, 0.7, 2) * len(image)).astype(int).tolist()
    cover = np.ascontiguousarray(np.roll(image, shift, axis=(0, 1))[..., rng.permutation(3)])
    return cv2.copyTo(cover, mask, image.copy())


def _blur(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if rng.random() < 0.5:
        return cv2.GaussianBlur(image, (0, 0), rng.uniform(0.4, 1.2))
    # The streak is centred, so the object's middle position, which the label gives, stays put.
    angle, kernel = rng.uniform(0, np.pi), np.zeros((7, 7), np.float32)
    reach = np.linspace(-1, 1, 15)[:, None] * rng.uniform(1, 3) * [np.sin(angle), np.cos(angle)]
    np.add.at(kernel, tuple(3 + reach.round().astype(int).T), 1 / 15)
    return cv2.filter2D(image, -1, kernel)


def _relight(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    gamma, gain, saturation = np.exp(rng.normal(size=3) * [0.18, 0.18, 0.2])
    levels = (np.arange(256)[:, None] / 255) ** gamma * gain * np.exp(rng.normal(size=3) * 0.04)
    table = (255 * levels + rng.normal() * 8).clip(0, 255).astype(np.uint8)
    mixing = saturation * np.eye(3) + (1 - saturation) / 3
    image = cv2.transform(cv2.LUT(image, table[:, None]), mixing)
    grain = int(rng.integers(1, 8))
    noise = rng.integers(0, 2 * grain + 1, image.shape, np.uint8)
    return cv2.addWeighted(image, 1, noise, 1, -grain)
