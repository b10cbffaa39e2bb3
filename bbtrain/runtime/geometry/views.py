"""What the networks are shown: the whole frame for the finder, a small virtual camera for the refiner."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from .camera import Camera
from .warp import BLANK, warp, warp_grid

Found = dict[str, np.ndarray]

FINDER_STRIDE = 32
CROP_GRID = 4  # Pixels. Between such nodes a crop is off by hundredths of a pixel.
# The share of a crop's side that the longer side of the corners' rectangle takes.
FILL = 0.85
# A virtual pinhole cannot look wider than this from its axis without wasting its pixels on the rim.
WIDEST_TANGENT = 2.5
# Pixels. Each crop is aimed by the last one's result, so without this grid a rounding error grows to a pixel
# within a few frames, and a bundle tracks otherwise than torch.
AIM_GRID = 0.5


class Views(NamedTuple):
    """Virtual pinhole cameras that share the real one's centre."""

    camera_from_view: np.ndarray  # [n, 3, 3]
    focal: np.ndarray  # [n], in units of the crop's side.

    def rays(self, pixels: np.ndarray, crop_size: int) -> np.ndarray:
        """Directions [n, m, 3] in the real camera's frame of crop pixels [n, m, 2]."""
        flat = (pixels - (crop_size - 1) / 2) / (self.focal[:, None, None] * crop_size)
        return flat @ self.camera_from_view[..., :2].swapaxes(-1, -2) + self.camera_from_view[:, None, :, 2]

    def pixels(self, rays: np.ndarray, crop_size: int) -> np.ndarray:
        """The inverse of `rays`."""
        flat = _tangents(rays, self.camera_from_view)
        return flat * self.focal[:, None, None] * crop_size + (crop_size - 1) / 2

    def to_image(
        self, camera: Camera, corners: np.ndarray, sigma: np.ndarray, crop_size: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Corners [n, 8, 2] and their standard deviations, from crop pixels to image pixels."""
        rays = self.rays(corners, crop_size)
        one_pixel = self.camera_from_view[:, None] / (self.focal[:, None, None, None] * crop_size)
        here, right, below = camera.project(
            np.stack([rays, rays + one_pixel[..., 0], rays + one_pixel[..., 1]])
        )
        variance = ((right - here) * sigma[..., :1]) ** 2 + ((below - here) * sigma[..., 1:]) ** 2
        return np.where(camera.in_field(rays)[..., None], here, np.nan), (variance + 1e-12) ** 0.5


def looking_along(directions: np.ndarray) -> np.ndarray:
    """camera_from_view [n, 3, 3] by the shortest turn from the optical axis to each direction."""
    x, y, z = (directions / np.linalg.norm(directions, axis=-1, keepdims=True)).T
    k = 1 / np.maximum(1 + z, 1e-9)
    rows = [[1 - k * x * x, -k * x * y, x], [-k * x * y, 1 - k * y * y, y], [-x, -y, z]]
    return np.array(rows).transpose(2, 0, 1)


def aim(rays: np.ndarray, turn: np.ndarray | None = None) -> Views:
    """Views that frame the corners' rays [n, 8, 3], each turned about its axis by `turn` [n, 3, 3]."""
    camera_from_view = looking_along(np.nansum(rays, axis=1))
    turn = np.eye(3) if turn is None else turn
    camera_from_view = camera_from_view @ turn
    flat = _tangents(rays, camera_from_view).clip(-WIDEST_TANGENT, WIDEST_TANGENT)
    low, high = np.fmin.reduce(flat, axis=1), np.fmax.reduce(flat, axis=1)
    middle = np.concatenate([(low + high) / 2, np.ones((len(rays), 1))], axis=1)
    camera_from_view = looking_along((camera_from_view @ middle[..., None])[..., 0]) @ turn
    return Views(camera_from_view, FILL / np.maximum((high - low).max(-1), 1e-6))


def misaimed(views: Views, errors: np.ndarray) -> Views:
    """Views moved by errors [n, 3]: across and down in shares of the crop's side, and in log scale."""
    direction = np.c_[errors[:, :2] / views.focal[:, None], np.ones(len(errors))]
    return Views(views.camera_from_view @ looking_along(direction), views.focal * np.exp(errors[:, 2]))


def cut(image: np.ndarray, camera: Camera, views: Views, crop_size: int) -> np.ndarray:
    """What each view sees of the image: uint8 [n, crop_size, crop_size, 3]."""
    grid = warp_grid(crop_size, crop_size, CROP_GRID)
    rays = views.rays(grid.reshape(1, -1, 2), crop_size).reshape(-1, *grid.shape[:2], 3)
    with np.errstate(all="ignore"):
        sources = np.where(camera.in_field(rays)[..., None], camera.project(rays), np.nan)
    return warp(image, sources, CROP_GRID)


def refine(
    run_refiner: Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]],
    names: Sequence[str],
    image: np.ndarray,
    camera: Camera,
    corners: np.ndarray,
    class_index: np.ndarray,
    crop_size: int,
    offsets: np.ndarray | None = None,
) -> Found:
    """Look closely at the objects whose corners [n, 8, 2] are roughly known.

    `names` are those of the refiner's outputs. `offsets` [n, 4] vary the crops: the errors of `misaimed`,
    then a roll in radians.
    """
    if not len(corners):
        return {"score": np.zeros(0), "corners": corners, "sigma": corners, "sides": np.zeros((0, 3))}
    views = aim(camera.unproject(np.round(corners / AIM_GRID) * AIM_GRID))
    if offsets is not None:
        rolls = np.array([cv2.Rodrigues(np.array([0, 0, angle]))[0] for angle in offsets[:, 3]])
        views = misaimed(Views(views.camera_from_view @ rolls, views.focal), offsets)
    outputs = run_refiner(cut(image, camera, views, crop_size), class_index.astype(np.int64))
    found = {name: each.astype(np.float64) for name, each in zip(names, outputs, strict=False)}
    found["corners"], found["sigma"] = views.to_image(camera, found["corners"], found["sigma"], crop_size)
    return found


def finder_scale(width: int, height: int, image_size: int) -> float:
    """Frames shrink until their longer side is `image_size`, and never grow."""
    return min(1.0, image_size / max(width, height))


def finder_input(image: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """The image as the finder takes it, and how many of the image's pixels one of its is, across and down."""
    height, width = image.shape[:2]
    size = max(1, round(width * scale)), max(1, round(height * scale))
    small = cv2.resize(image, size, interpolation=cv2.INTER_AREA) if scale < 1 else image
    right, bottom = (-side % FINDER_STRIDE for side in size)
    padded = cv2.copyMakeBorder(small, 0, bottom, 0, right, cv2.BORDER_CONSTANT, value=BLANK)
    return padded, np.array([width, height]) / size


def find(
    run_finder: Callable[[np.ndarray], Sequence[np.ndarray]],
    image: np.ndarray,
    image_size: int,
    min_score: float,
    box: np.ndarray | None = None,
) -> Found:
    """Every object that scores at least `min_score`, best first. `box` is left, top, right and bottom."""
    height, width = image.shape[:2]
    left, top, right, bottom = (0, 0, width, height) if box is None else box
    padded, pitch = finder_input(image[top:bottom, left:right], finder_scale(width, height, image_size))
    score, class_index, corners, sigma, sides, *trust = (output[0] for output in run_finder(padded[None]))
    kept = (score >= min_score) & (score > 0)
    return {
        "score": score[kept].astype(np.float64),
        "class_index": class_index[kept],
        "corners": (corners[kept] + 0.5) * pitch - 0.5 + (left, top),
        "sigma": sigma[kept] * pitch,
        "sides": sides[kept].astype(np.float64),
    } | ({"trust": trust[0][kept].astype(np.float64)} if trust else {})


def _tangents(rays: np.ndarray, camera_from_view: np.ndarray) -> np.ndarray:
    local = rays @ camera_from_view
    return local[..., :2] / np.maximum(local[..., 2:], 1e-3)
