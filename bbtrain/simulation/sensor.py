"""A camera's imperfections: motion blur, defocus, noise, sharpening and compression."""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

MAX_MOTION_BLUR = 9.0  # Pixels.
NOISE_SLACK = 64


@dataclass(frozen=True)
class Sensor:
    exposure: float  # Seconds.
    blur: float  # Pixels.
    noise: int  # Grey levels.
    sharpening: float
    gamma: float  # A lens blurs light and not grey levels, so that bright things grow and dark ones shrink.
    quality: int | None  # Of a JPEG, where it compresses harder than the recording's file does.

    @classmethod
    def random(cls, rng: np.random.Generator, harsh: bool) -> "Sensor":
        exposure, noise = rng.uniform(0.001, 0.008), int(rng.integers(1, 5))
        if not harsh:
            return cls(exposure, rng.uniform(0.3, 0.85), noise, 0.0, 1.0, None)
        quality = int(rng.integers(25, 80)) if rng.random() < 0.5 else None
        sharpening = max(0, rng.uniform(-0.6, 1.6))
        return cls(exposure, rng.uniform(0.3, 1.1), noise // 2, sharpening, rng.uniform(1, 3), quality)

    def finish(self, rng: np.random.Generator, image: np.ndarray) -> np.ndarray:
        if self.gamma == 1:
            image = cv2.GaussianBlur(image, (5, 5), self.blur)
        else:
            light = cv2.LUT(image, np.linspace(0, 1, 256, dtype=np.float32) ** np.float32(self.gamma))
            levels = cv2.pow(cv2.GaussianBlur(light, (5, 5), self.blur), 1 / self.gamma)
            image = cv2.convertScaleAbs(levels, alpha=255)
        if self.noise:
            height, width = image.shape[:2]
            top, left = rng.integers(NOISE_SLACK, size=2)
            noise = _noise(height, width, self.noise)[top : top + height, left : left + width]
            image = cv2.addWeighted(image, 1, noise, 1, -128)
        if self.sharpening:
            soft = cv2.GaussianBlur(image, (7, 7), 1.5)
            image = cv2.addWeighted(image, 1 + self.sharpening, soft, -self.sharpening, 0)
        if self.quality is not None:
            stored = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, self.quality])[1]
            # Video codecs smooth the edges of their blocks.
            image = cv2.GaussianBlur(np.asarray(cv2.imdecode(stored, cv2.IMREAD_COLOR)), (3, 3), 0.5)
        return image


def motion_blurred(image: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Motion blur over `shift` pixels, centred so that nothing moves off its label."""
    length = float(np.linalg.norm(shift))
    if not length >= 1.5:
        return image
    taps = np.linspace(-0.5, 0.5, 15)[:, None] * shift * min(1, MAX_MOTION_BLUR / length)
    reach = np.ceil(np.abs(taps).max(0))
    across, down = (
        (1 - np.abs(taps[:, axis, None] - np.arange(-reach[axis], reach[axis] + 1))).clip(0)
        for axis in (0, 1)
    )
    kernel = down.T @ across
    kernel[kernel < 0.1 * kernel.max()] = 0  # OpenCV skips the zeros.
    return cv2.filter2D(image, -1, kernel / kernel.sum())


@lru_cache(maxsize=4)
def _noise(height: int, width: int, level: int) -> np.ndarray:
    """A field about 128, larger than the frame. Cutting it at a random place is cheaper than drawing anew."""
    rng, shape = np.random.default_rng(level), (height + NOISE_SLACK, width + NOISE_SLACK)
    grey, colour = (rng.standard_normal((*shape, channels), np.float32) for channels in (1, 3))
    field = 0.85 * grey + 0.5 * colour
    return np.rint(128 + level * field).astype(np.uint8)
