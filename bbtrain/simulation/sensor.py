"""What a real camera does to a picture: it smears motion, blurs and adds noise."""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

LONGEST_SMEAR = 9.0  # Pixels.
NOISE_SLACK = 64


@dataclass(frozen=True)
class Sensor:
    exposure: float  # Seconds.
    blur: float  # Pixels.
    noise: int  # Grey levels.

    @classmethod
    def random(cls, rng: np.random.Generator) -> "Sensor":
        return cls(rng.uniform(0.001, 0.008), rng.uniform(0.3, 0.85), int(rng.integers(1, 5)))

    def finish(self, rng: np.random.Generator, image: np.ndarray) -> np.ndarray:
        height, width = image.shape[:2]
        top, left = rng.integers(NOISE_SLACK, size=2)
        noise = _noise(height, width, self.noise)[top : top + height, left : left + width]
        return cv2.addWeighted(cv2.GaussianBlur(image, (3, 3), self.blur), 1, noise, 1, -128)


def smeared(image: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Motion blur over `shift` pixels, centred so that nothing moves off its label."""
    length = float(np.linalg.norm(shift))
    if not length >= 1.5:
        return image
    taps = np.linspace(-0.5, 0.5, 15)[:, None] * shift * min(1, LONGEST_SMEAR / length)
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
    field = 0.85 * rng.standard_normal((*shape, 1), np.float32) + 0.5 * rng.standard_normal(
        (*shape, 3), np.float32
    )
    return np.rint(128 + level * field).astype(np.uint8)
