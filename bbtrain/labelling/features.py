"""Features tracked by optical flow through short bursts of frames, and how well a scene explains them.

A feature is on the background, at an unknown depth, or on a target, at that target's depth. Either way the
scene confines its next position to a segment of an epipolar line, and the residual is its distance from that.
"""

from dataclasses import dataclass, fields, replace

import cv2
import numpy as np

from bbtrain.labelling.numerics import box_span
from bbtrain.labelling.scene import Scene
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.rigid import invert

_WORKING_SIDE = 640
_BACKGROUND_POINTS, _MOVING_POINTS = 40, 24
_SPANS = (0.06, 0.24)  # Seconds. The short one survives fast motion, and the long one is the more precise.
_NEAREST_BACKGROUND = 0.3  # Metres.
_STILL_PIXELS = 1.5
_MIN_BURSTS = 5


@dataclass(frozen=True)
class FeatureTracks:
    """Features in pairs of frames [pairs, points], padded with NaN. Pixels are those of the working image."""

    burst: np.ndarray
    times: np.ndarray  # [pairs, 2]
    rays: np.ndarray  # [pairs, 2, points, 3]
    travel: np.ndarray  # Pixels moved between the two frames.
    focal: float

    @property
    def camera_is_still(self) -> bool:
        travel = self.travel[:, :_BACKGROUND_POINTS]
        moved = (travel > 0.5).sum(axis=1) > 0.75 * np.isfinite(travel).sum(axis=1)
        return bool(moved.sum() <= 0.1 * len(moved))

    def subsampled(self, most: int) -> "FeatureTracks":
        """At most this many pairs, among those in which something moves."""
        moving = np.flatnonzero((self.travel > _STILL_PIXELS).any(axis=1))
        keep = moving[:: -(-len(moving) // most) | 1] if len(moving) else moving
        return replace(
            self, **{f.name: getattr(self, f.name)[keep] for f in fields(self) if f.name != "focal"}
        )

    def agreement(self, scene: Scene, offsets: np.ndarray) -> np.ndarray:
        """How much of each burst's motion the scene explains at each clock offset: [offsets, bursts]."""
        residuals, on_target = self._residuals(scene, offsets)
        fits = np.nan_to_num(1 / (1 + (residuals / self._tolerance) ** 2)) * (self.travel > _STILL_PIXELS)
        explained = np.maximum(fits[0], (fits[1:] * on_target).max(axis=0, initial=0))
        # Points on moving things count as much as the background's, however few they are.
        counts = np.add.reduceat(np.isfinite(self.travel), [0, _BACKGROUND_POINTS], axis=-1, dtype=int)
        shares = np.add.reduceat(explained, [0, _BACKGROUND_POINTS], axis=-1) / np.maximum(counts, [10, 4])
        return self._by_burst(shares.sum(axis=-1))

    def refine(self, scene: Scene, offset: float) -> tuple[float, float]:
        """The best clock offset near a rough one, and its standard deviation by a bootstrap over bursts."""
        reach, deviation = 0.1, np.inf
        for _ in range(2):
            offsets = offset + np.linspace(-reach, reach, 25)
            costs = self._costs(scene, offsets)
            costs = costs[:, np.ptp(costs, axis=0) > 0]
            count = costs.shape[1]
            if count < _MIN_BURSTS:
                return offset, np.inf
            draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), 200)
            found = _minima(offsets, np.r_[np.ones((1, count)), draws] @ costs.T)
            offset = float(found[0])
            if np.isin(found, offsets[[0, -1]]).mean() > 0.2:
                deviation = np.inf
                continue
            deviation = float(found[1:].std())
            reach = min(0.1, max(0.02, 5 * deviation))
        return offset, deviation

    @property
    def _tolerance(self) -> np.ndarray:
        return 1 + 0.1 * self.travel

    def _costs(self, scene: Scene, offsets: np.ndarray) -> np.ndarray:
        """Robust costs [offsets, bursts], with each point assigned to what it fits at the middle offset."""
        residuals, on_target = self._residuals(scene, offsets)
        middle = np.nan_to_num(residuals[:, len(offsets) // 2], nan=np.inf)
        middle[1:][~on_target[:, len(offsets) // 2]] = np.inf
        assigned = np.take_along_axis(residuals, middle.argmin(axis=0)[None, None], axis=0)[0]
        usable = (middle.min(axis=0) < 2 * self._tolerance) & np.isfinite(assigned).all(axis=0)
        costs = np.log1p((assigned / (0.3 + 0.02 * self.travel)) ** 2)
        return self._by_burst(np.where(usable & (self.travel > _STILL_PIXELS), costs, 0).sum(axis=-1))

    def _by_burst(self, values: np.ndarray) -> np.ndarray:
        return values @ (self.burst[:, None] == np.unique(self.burst))

    def _residuals(self, scene: Scene, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Residuals [1 + targets, offsets, pairs, points] if on the background and if on each target.

        Also, for each target, whether the point starts on it.
        """
        world_from_camera, camera_from_object = scene.shifted(0).at(offsets[:, None, None] + self.times)
        motion = invert(world_from_camera[:, :, 1]) @ world_from_camera[:, :, 0]
        residuals = [self._residual(motion, 0.0, 1 / _NEAREST_BACKGROUND)]
        on_target = np.zeros((len(scene.targets), *residuals[0].shape), bool)
        for index, target in enumerate(scene.targets):
            first, second = camera_from_object[:, :, 0, index], camera_from_object[:, :, 1, index]
            distance = np.linalg.norm(first[..., :3, 3], axis=-1, keepdims=True)
            near, far = np.maximum(distance - target.radius, 0.05), distance + target.radius
            residuals.append(self._residual(second @ invert(first), 1 / far, 1 / near))
            margin = 0.3 * target.radius + 6 * distance / self.focal
            enters, leaves = box_span(first, target.sides + 2 * margin, self.rays[:, 0])
            on_target[index] = enters < leaves
        return np.stack(residuals), on_target

    def _residual(
        self, motion: np.ndarray, least: np.ndarray | float, most: np.ndarray | float
    ) -> np.ndarray:
        """Pixels from a point's second position to its first moved rigidly, at the best inverse distance."""
        seen, shift = self.rays[:, 1], motion[..., None, :3, 3]
        turned = self.rays[:, 0] @ motion[..., :3, :3].swapaxes(-1, -2)
        across = shift - seen * _dot(shift, seen)[..., None]
        inverse_distance = np.clip(-_dot(turned, across) / (_dot(across, across) + 1e-12), least, most)
        moved = turned + inverse_distance[..., None] * shift
        cosine = _dot(moved, seen) / np.sqrt(_dot(moved, moved))
        return self.focal * np.sqrt(np.maximum(2 - 2 * cosine, 0))


class FeatureTracker:
    """Takes a stream of frames. Ever longer pauses between bursts bound its memory and work."""

    def __init__(self, camera: Camera, most_bursts: int, pause: float) -> None:
        self.camera = shrunk(camera, _WORKING_SIDE)
        self._most, self._pause, self._resume = most_bursts, pause, -np.inf
        self._bursts: list[list[tuple[tuple[float, float], np.ndarray]]] = []
        self._previous: np.ndarray | None = None
        self._start = 0.0
        self._points = np.empty((2, 0, 2), np.float32)  # At the start of the burst, and now.

    def add(self, time: float, image: np.ndarray) -> None:
        if time < self._resume:
            return
        grey = cv2.resize(
            cv2.cvtColor(image, cv2.COLOR_BGR2GRAY), self.camera.size, interpolation=cv2.INTER_AREA
        )
        if self._previous is not None:
            self._advance(self._previous, grey, time)
        if self._previous is None and time >= self._resume:
            self._start, self._points = time, self._points[:, :0]
            self._bursts.append([])
            self._previous = grey

    def tracks(self) -> FeatureTracks:
        pairs = [(index, *pair) for index, burst in enumerate(self._bursts) for pair in burst]
        pixels = np.array([pair[2] for pair in pairs], float).reshape(
            -1, 2, _BACKGROUND_POINTS + _MOVING_POINTS, 2
        )
        return FeatureTracks(
            burst=np.array([pair[0] for pair in pairs], int),
            times=np.array([pair[1] for pair in pairs]).reshape(-1, 2),
            rays=self.camera.unproject(pixels),
            travel=np.linalg.norm(pixels[:, 1] - pixels[:, 0], axis=-1),
            focal=self.camera.fx,
        )

    def _advance(self, previous: np.ndarray, grey: np.ndarray, time: float) -> None:
        if self._points.size:
            self._points[1] = _optical_flow(previous, grey, self._points[1])
        else:
            self._points = _first_step(previous, grey)
        self._previous = grey
        pairs = self._bursts[-1]
        if time - self._start >= _SPANS[len(pairs)]:
            pairs.append(((self._start, time), self._points.copy()))
        if time - self._start >= _SPANS[-1]:
            if len(self._bursts) >= self._most:
                self._bursts, self._pause = self._bursts[::2], 2 * self._pause + _SPANS[-1]
            self._previous, self._resume = None, time + self._pause


def shrunk(camera: Camera, longest_side: int) -> Camera:
    scale = min(1.0, longest_side / max(camera.size))
    return camera.resized(max(1, round(camera.size[0] * scale)), max(1, round(camera.size[1] * scale)))


def _first_step(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Points all over the image, then points on whatever moves against those, which a small target needs."""
    background = _corners(first, _BACKGROUND_POINTS, spacing=first.shape[1] // 20)
    background_moved = _optical_flow(first, second, background)
    followed = np.isfinite(background_moved[:, 0])
    homography, stabilised = None, second
    if followed.sum() >= 8:
        homography = cv2.findHomography(background_moved[followed], background[followed], cv2.RANSAC, 1.5)[0]
    if homography is not None:
        stabilised = cv2.warpPerspective(
            second, homography, first.shape[::-1], borderMode=cv2.BORDER_REPLICATE
        )
    change = cv2.blur(cv2.absdiff(first, stabilised), (7, 7))
    mask = (change > max(4.0, 0.3 * float(change.max()))).astype(np.uint8)
    moving = _corners(first, _MOVING_POINTS, spacing=4, mask=cv2.dilate(mask, np.ones((5, 5), np.uint8)))
    return np.stack(
        [np.r_[background, moving], np.r_[background_moved, _optical_flow(first, second, moving)]]
    )


def _corners(grey: np.ndarray, count: int, spacing: int, mask: np.ndarray | None = None) -> np.ndarray:
    points = np.full((count, 2), np.nan, np.float32)
    found = cv2.goodFeaturesToTrack(grey, count, 0.02, max(spacing, 1), mask=mask, blockSize=5)
    if found is not None:
        points[: len(found)] = found.reshape(-1, 2)
    return points


def _optical_flow(first: np.ndarray, second: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Lucas-Kanade optical flow; NaN for points that fail the forward-backward check."""
    moved = np.full_like(points, np.nan)
    alive = np.flatnonzero(np.isfinite(points[:, 0]))
    if len(alive):
        start = points[alive]
        there, found, _ = cv2.calcOpticalFlowPyrLK(first, second, start, start.copy(), winSize=(15, 15))
        back, returned, _ = cv2.calcOpticalFlowPyrLK(second, first, there, start.copy(), winSize=(15, 15))
        consistent = np.logical_and(found, returned).ravel() & (np.linalg.norm(back - start, axis=-1) < 0.7)
        moved[alive[consistent]] = there[consistent]
    return moved


def _minima(offsets: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """The lowest point of each curve, between the samples."""
    lowest, rows = curves.argmin(axis=1), np.arange(len(curves))
    inner = np.clip(lowest, 1, len(offsets) - 2)
    left, middle, right = (curves[rows, inner + side] for side in (-1, 0, 1))
    shift = 0.5 * (left - right) / np.maximum(left - 2 * middle + right, 1e-12)
    return offsets[lowest] + np.where(lowest == inner, shift, 0) * (offsets[1] - offsets[0])


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", first, second)
