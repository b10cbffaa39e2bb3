"""A camera's focal lengths, principal point and distortion, from pictures of a board."""

from dataclasses import dataclass

import cv2
import numpy as np

from bbtrain.labelling.board import Board, Corners, board_views, is_spread
from bbtrain.labelling.numerics import at_most
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.rigid import pose_from_rotation, transform
from bbtrain.runtime.io.frames import FrameSource

MIN_VIEWS = 5
_MOST_FRAMES, _MOST_VIEWS = 200, 50
_OUTLIER = 3.0  # Times the median view's error, as when a frame is blurred.
_LEAST_TILT = np.radians(
    5.0
)  # The spread of the board's normals. Parallel views leave the focal length free.
_WORST_ERROR = 0.004  # Of the image's width.


@dataclass(frozen=True)
class Intrinsics:
    camera: Camera
    pixels: list[np.ndarray]  # Each view's corners [n, 2].
    misses: list[np.ndarray]  # From those to the fitted board's.
    normals: np.ndarray  # Of the board, in each view.
    found: int  # Views, with those left out.

    @property
    def view_errors(self) -> np.ndarray:
        return np.array([np.sqrt(np.mean(np.sum(each**2, axis=1))) for each in self.misses])

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean(np.sum(np.vstack(self.misses) ** 2, axis=1))))

    @property
    def coverage(self) -> float:
        """The share of the image within the outline of all corners. Beyond it the lens is a guess."""
        outline = cv2.convexHull(np.vstack(self.pixels).astype(np.float32))
        return cv2.contourArea(outline) / float(np.prod(self.camera.size))


def find_intrinsics(source: FrameSource, board: Board, fisheye: bool = False) -> Intrinsics:
    views, sizes, tried = [], set(), 0
    for _, size, numberings in board_views(source, board, _MOST_FRAMES):
        tried += 1
        if numberings and is_spread(numberings[0][0]):
            views.append(numberings[0])
            sizes.add(size)
    if len(views) < MIN_VIEWS:
        raise board.not_found(source, len(views), tried, MIN_VIEWS)
    if len(sizes) > 1:
        raise InputError(f"{source.path}: the pictures differ in size or are turned: keep one kind.")
    size, found, views = sizes.pop(), len(views), views[at_most(_MOST_VIEWS, len(views))]
    try:
        fit = _fitted(views, size, fisheye, found)
        sharp = fit.view_errors < max(_OUTLIER * np.median(fit.view_errors), 0.5)
        if MIN_VIEWS <= sharp.sum() < len(views):
            fit = _fitted([views[index] for index in np.flatnonzero(sharp)], size, fisheye, found)
    except (cv2.error, InputError):
        raise InputError(f"{source.path}: no lens fits: tilt the board more, and check lens=.") from None
    if np.linalg.norm(fit.normals.std(axis=0)) < _LEAST_TILT:
        raise InputError(
            f"{source.path}: the board always faces the same way: tilt it by 30 degrees each way."
        )
    if not fit.error < _WORST_ERROR * size[0]:
        raise InputError(
            f"{source.path}: the best lens is {fit.error:.1f} px off: keep the board flat, the zoom fixed "
            "and stabilisation off, and check lens=."
        )
    return fit


def _fitted(views: list[Corners], size: tuple[int, int], fisheye: bool, found: int) -> Intrinsics:
    points, pixels = ([view[part].astype(np.float32) for view in views] for part in (0, 1))
    start = np.array([[0.45 * max(size), 0, size[0] / 2], [0, 0.45 * max(size), size[1] / 2], [0, 0, 1]])
    if fisheye:
        flags = cv2.fisheye.CALIB_USE_INTRINSIC_GUESS | cv2.fisheye.CALIB_RECOMPUTE_EXTRINSIC
        # The last coefficients fold the lens back wherever the board has not been.
        flags |= cv2.fisheye.CALIB_FIX_SKEW | cv2.fisheye.CALIB_FIX_K4
        doubles = ([each[None].astype(float) for each in part] for part in (points, pixels))
        result = cv2.fisheye.calibrate(*doubles, size, start, np.zeros(4), flags=flags)  # type: ignore[call-overload]
    else:
        result = cv2.calibrateCamera(points, pixels, size, start, np.zeros(5), flags=cv2.CALIB_FIX_K3)
    _, matrix, distortion, turns, shifts = result
    (fx, _, cx), (_, fy, cy), _ = matrix.tolist()
    camera = Camera(
        *size, fx, fy, cx, cy, "equidistant" if fisheye else "radtan", tuple(distortion.ravel().tolist())
    )
    poses = pose_from_rotation(np.reshape(shifts, (-1, 3)), [cv2.Rodrigues(turn)[0] for turn in turns])
    misses = [
        camera.project(transform(pose, view[0])) - view[1] for pose, view in zip(poses, views, strict=True)
    ]
    return Intrinsics(camera, pixels, misses, poses[:, :3, 2] * np.sign(poses[:, 2:3, 2]), found)
