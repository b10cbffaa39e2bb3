"""Resampling an image through a warp that is exact on a coarse grid, and bilinear within it."""

from functools import lru_cache

import cv2
import numpy as np

BLANK = (114, 114, 114)
ALIASING_PITCH = 1.25  # Pixels of the image to one of the result. Beyond it, they are averaged first.
SAMPLES = 3  # Along each side of such a pixel, at least.


@lru_cache(maxsize=16)
def warp_grid(width: int, height: int, step: int) -> np.ndarray:
    """The pixels [rows, columns, 2] of the result at which `warp` needs to know the source."""
    across, down = ((np.arange(-1, -(-side // step) + 1) + 0.5) * step - 0.5 for side in (width, height))
    return np.stack(np.meshgrid(across, down), -1)


def warp(image: np.ndarray, sources: np.ndarray, step: int) -> np.ndarray:
    """Pictures [n, height, width, 3], from the image's pixels [n, rows, columns, 2] at `warp_grid`.

    A source of NaN is blank. The sides are rounded up to multiples of `step`.
    """
    count, rows, columns, _ = sources.shape
    results = np.empty((count, (rows - 2) * step, (columns - 2) * step, 3), np.uint8)
    steps = np.diff(sources[:, rows // 2, columns // 2 - 1 : columns // 2 + 1], axis=1)[:, 0] / step
    for result, source, pitch in zip(results, sources, np.hypot(*steps.T).tolist(), strict=True):
        part, source = _averaged(image, source, pitch) if pitch > ALIASING_PITCH else (image, source)
        fine = cv2.resize(source.clip(-3e4, 3e4).astype(np.float32), None, fx=step, fy=step)
        fine = cv2.patchNaNs(fine, -9)[step:-step, step:-step]
        cv2.remap(part, fine, None, cv2.INTER_LINEAR, result, cv2.BORDER_CONSTANT, BLANK)  # type: ignore[call-overload]
    return results


def _averaged(image: np.ndarray, source: np.ndarray, pitch: float) -> tuple[np.ndarray, np.ndarray]:
    """The part of the image that is needed, shrunk by `pitch`, and the source in its pixels."""
    flat = source.reshape(-1, 2).T.copy()
    bounds = np.array([np.fmin.reduce(flat, axis=1), np.fmax.reduce(flat, axis=1)])
    (left, top), (right, bottom) = bounds.clip(0, image.shape[1::-1]).astype(int).tolist()
    if min(right - left, bottom - top) <= pitch:
        return image, source
    skip = max(1, int(pitch / SAMPLES))  # Averaging every pixel of a large object would take milliseconds.
    part = image[top:bottom:skip, left:right:skip]
    width, height = skip * part.shape[1], skip * part.shape[0]
    size = round(width / pitch), round(height / pitch)
    corner = left - skip / 2, top - skip / 2
    part = cv2.resize(part, size, interpolation=cv2.INTER_AREA)
    return part, (source - corner) * (size[0] / width, size[1] / height) - 0.5
