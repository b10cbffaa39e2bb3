"""Background subtraction for a still camera, and how well a scene's targets coincide with the blobs.

This serves where a target is too small, plain or blurred for features on it to be tracked.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from bbtrain.labelling.features import shrunk
from bbtrain.labelling.numerics import at_most, cauchy_weights
from bbtrain.labelling.scene import Scene
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import apparent_size, cuboid_corners

_WORKING_SIDE = 640
_BLOBS = 12
_BLOCKS = 12  # Errors are correlated in neighbouring frames, so blocks of time are the independent samples.


@dataclass(frozen=True)
class Blobs:
    """The largest patches of each frame that differ from the background, padded with NaN."""

    camera: Camera
    times: np.ndarray  # [frames]
    centres: np.ndarray  # [frames, blobs, 2]
    areas: np.ndarray  # [frames, blobs]

    def subsampled(self, most: int) -> "Blobs":
        moving = np.flatnonzero(np.isfinite(self.areas[:, 0]))
        keep = moving[at_most(most, len(moving))]
        return replace(self, times=self.times[keep], centres=self.centres[keep], areas=self.areas[keep])

    def agreement(self, scene: Scene, offsets: np.ndarray) -> np.ndarray:
        """How near a blob lies to each target at each clock offset: [offsets, blocks of time]."""
        centres, sizes, _ = self._targets(scene, offsets[:, None] + self.times)
        distances = np.linalg.norm(self.centres[:, None] - centres[..., None, :], axis=-1) / sizes[..., None]
        filled = np.minimum(1, self.areas[:, None] / (0.03 * sizes[..., None] ** 2))
        nearness = np.nan_to_num(filled / (1 + (distances / 0.3) ** 2)).max(axis=-1).sum(axis=-1)
        members = self._blocks[:, None] == np.unique(self._blocks)
        return nearness @ (members / members.sum(axis=0))

    def refine(self, scene: Scene, offset: float) -> tuple[float, float]:
        """The best clock offset near a rough one, and its standard deviation by a jackknife over blocks.

        A blob's centre is not the cuboid's, so a fixed point of each target is fitted along with the offset.
        """
        deviation = np.inf
        for _ in range(3):
            jacobian, residuals, blocks = self._equations(scene, offset)
            if len(np.unique(blocks)) < _BLOCKS // 2:
                return offset, np.inf
            offset += _robust_delay(jacobian, residuals)
            others = [_robust_delay(jacobian[blocks != k], residuals[blocks != k]) for k in np.unique(blocks)]
            deviation = float(np.std(others) * np.sqrt(len(others) - 1))
        return offset, deviation

    @property
    def _blocks(self) -> np.ndarray:
        return np.arange(len(self.times)) * _BLOCKS // max(len(self.times), 1)

    def _targets(self, scene: Scene, log_times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Centres and sizes in pixels, NaN unless wholly in view, and the corners that they come from."""
        sides = np.array([target.sides for target in scene.targets])
        points = cuboid_corners(scene.shifted(0).at(log_times)[1], sides)
        with np.errstate(all="ignore"):
            corners = self.camera.project(points)
            corners[~(self.camera.in_field(points) & self.camera.contains(corners)).all(axis=-1)] = np.nan
        return corners.mean(axis=-2), apparent_size(corners), corners

    def _equations(self, scene: Scene, offset: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each clean blob: its Jacobian by the delay and the fixed points, its residual and block."""
        step = 0.01
        around, sizes, corners = self._targets(scene, offset + np.array([[-step], [0], [step]]) + self.times)
        centres, sizes, corners = around[1], sizes[1], corners[1]
        near = np.linalg.norm(self.centres[:, None] - centres[..., None, :], axis=-1) < 0.5 * sizes[..., None]
        areas = np.where(near, self.areas[:, None], 0)
        area = areas.sum(axis=-1)
        seen = areas @ np.nan_to_num(self.centres) / np.maximum(area, 1)[..., None]
        shared = (near & (near.sum(axis=1, keepdims=True) > 1)).any(axis=-1)
        velocity = (around[2] - around[0]) / (2 * step)
        clean = (area > 0.02 * sizes**2) & (area < sizes**2) & ~shared & np.isfinite(velocity[..., 0])
        frames, targets = np.nonzero(clean)
        jacobian = np.zeros((len(frames), 2, 1 + 3 * len(scene.targets)))
        jacobian[..., 0] = velocity[clean]
        for axis, corner in enumerate((4, 2, 1)):
            jacobian[np.arange(len(frames)), :, 1 + 3 * targets + axis] = (
                corners[..., corner, :] - corners[..., 0, :]
            )[clean]
        scale = sizes[clean][:, None]
        return jacobian / scale[..., None], (seen - centres)[clean] / scale, self._blocks[frames]


class BlobFinder:
    """Keeps a bounded number of small frames, spread evenly over a stream of any length."""

    def __init__(self, camera: Camera, most_frames: int) -> None:
        self.camera = shrunk(camera, _WORKING_SIDE)
        self._frames: list[tuple[float, np.ndarray]] = []
        self._most, self._seen, self._stride = most_frames, 0, 1

    def add(self, time: float, image: np.ndarray) -> None:
        if self._seen % self._stride == 0:
            if len(self._frames) == self._most:
                self._frames, self._stride = self._frames[::2], 2 * self._stride
            self._frames.append((time, cv2.resize(image, self.camera.size, interpolation=cv2.INTER_AREA)))
        self._seen += 1

    def blobs(self) -> Blobs:
        times, images = zip(*self._frames, strict=True)
        spread = np.stack(images[at_most(21, len(images))], axis=-1)
        background = np.sort(spread, axis=-1, kind="stable")[..., spread.shape[-1] // 2].copy()
        found = np.array([_blobs(image, background) for image in images])
        return Blobs(self.camera, np.array(times), found[..., :2], found[..., 2])


def _blobs(image: np.ndarray, background: np.ndarray) -> np.ndarray:
    """Centre and area of the largest patches that differ from the background."""
    exposure = np.median((background[::8, ::8] + 1.0) / (image[::8, ::8] + 1.0))
    channels = cv2.split(cv2.absdiff(cv2.convertScaleAbs(image, alpha=exposure), background))
    change = cv2.GaussianBlur(cv2.max(cv2.max(channels[0], channels[1]), channels[2]), (3, 3), 0)
    mask = (change > max(14.0, 4 * float(np.median(change[::8, ::8])))).astype(np.uint8)
    closed = cv2.morphologyEx(mask, cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8))
    _, _, statistics, centres = cv2.connectedComponentsWithStats(closed)
    areas = statistics[1:, cv2.CC_STAT_AREA]
    largest = [index for index in np.argsort(-areas)[:_BLOBS] if areas[index] >= 4]
    found = np.full((_BLOBS, 3), np.nan)
    found[: len(largest)] = np.c_[centres[1:][largest], areas[largest]]
    return found


def _robust_delay(jacobian: np.ndarray, residuals: np.ndarray) -> float:
    """The first unknown of a reweighted least-squares fit, in which the others are held near zero."""
    prior = np.diag(np.r_[1e-9, np.full(jacobian.shape[-1] - 1, 0.1)])
    weights, solution = np.ones(len(residuals)), np.zeros(jacobian.shape[-1])
    for _ in range(8):
        weighted = jacobian * weights[:, None, None]
        normal = np.einsum("nai,naj->ij", weighted, jacobian) + prior
        solution = np.linalg.solve(normal, np.einsum("nai,na->i", weighted, residuals))
        weights = cauchy_weights(np.linalg.norm(residuals - jacobian @ solution, axis=-1), 1e-6)
    return float(solution[0])
