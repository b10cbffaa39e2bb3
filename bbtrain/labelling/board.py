"""The camera's pose against a chessboard or a ChArUco board, frame by frame."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from tqdm import tqdm

from bbtrain.labelling.hand_eye import MIN_POSES
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.rigid import invert, pose_from_rotation, transform
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.frames import FrameSource

MOST_FRAMES = 600
_SEARCH_SIDE = 1000  # A chessboard is sought in an image this large at most, and refined in the full one.
_LEAST_CORNERS = 8
_WORST_FIT = 0.003  # Radians between the corners seen and the board's.
_DICTIONARIES = ("4X4_1000", "5X5_1000", "6X6_1000", "7X7_1000", "ARUCO_ORIGINAL", "APRILTAG_36h11")

Corners = tuple[np.ndarray, np.ndarray]  # Corners on the board [n, 3] and in the image [n, 2].


@dataclass(frozen=True)
class Board:
    squares: tuple[int, int]
    square_size: float
    marker_size: float | None = None  # Set for a ChArUco board.

    def __post_init__(self) -> None:
        if not all(side == int(side) and 4 <= side <= 50 for side in self.squares):
            raise InputError(
                "squares= counts the board's squares each way, from 4 to 50, as in squares=[10,7]."
            )
        if not 0 < self.square_size < 1:
            raise InputError("square_size= is the side of a square in metres, as in square_size=0.03.")
        if self.marker_size is not None and not 0 < self.marker_size < self.square_size:
            raise InputError("marker_size= is the side of a marker in metres, and less than square_size=.")

    def not_found(self, source: FrameSource, found: int, tried: int, needed: int) -> InputError:
        keys = "add marker_size= if it is a ChArUco board" if self.marker_size is None else "marker_size="
        return InputError(
            f"{source.path}: the board was found in {found} of {tried} frames, and {needed} are "
            f"needed. Check squares= (squares, not inner corners), any camera=, and {keys}."
        )


def board_views(
    source: FrameSource, board: Board, most: int = MOST_FRAMES
) -> Iterator[tuple[float | None, tuple[int, int], list[Corners]]]:
    """Of evenly spread frames: the time, the size, and each numbering of the corners found."""
    finder = _Chessboard(board) if board.marker_size is None else _Charuco(board)
    every = -(-(source.count or 1) // most)
    frames = source.select(lambda index: index % every == 0)
    for frame in tqdm(
        frames, "Finding the board", source.count and -(-source.count // every), leave=False, disable=None
    ):
        if frame.image is not None:
            grey = cv2.cvtColor(frame.image, cv2.COLOR_BGR2GRAY)
            yield frame.time, (grey.shape[1], grey.shape[0]), list(finder.detect(grey))


def is_spread(points: np.ndarray) -> bool:
    """Whether a view has enough corners, and not all in a row."""
    return len(points) >= _LEAST_CORNERS and np.linalg.matrix_rank(points - points.mean(axis=0), 1e-6) > 1


def board_poses(source: FrameSource, camera: Camera, board: Board) -> tuple[Trajectory, float]:
    """board_from_camera in each frame that shows the board, and the median reprojection error in pixels."""
    times, poses, errors, tried = [], list[np.ndarray](), [], 0
    for time, _, numberings in board_views(source, board):
        tried += 1
        fits = [fit for corners in numberings if (fit := _fit_pose(camera, *corners))]
        if fits:
            # A symmetric board has several poses; the one turned least from the last is the same board.
            pose, error = max(
                fits, key=lambda fit: np.sum(fit[0][:3, :3] * poses[-1][:3, :3]) if poses else 0
            )
            times.append(time)
            poses.append(pose)
            errors.append(error)
    if len(poses) < MIN_POSES:
        raise board.not_found(source, len(poses), tried, MIN_POSES)
    return Trajectory.from_poses(np.array(times), invert(np.array(poses))), float(np.median(errors))


def _fit_pose(camera: Camera, points: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, float] | None:
    """camera_from_board and its error in pixels, if the corners fit. Working on rays serves every lens."""
    if not is_spread(points):
        return None
    rays = camera.unproject(pixels.astype(float))
    plane, points = rays[:, :2] / rays[:, 2:], points.astype(float)
    found, turn, shift = cv2.solvePnP(points, plane, np.eye(3), np.zeros(4), flags=cv2.SOLVEPNP_IPPE)
    if not found or not np.isfinite(turn).all():
        return None
    turn, shift = cv2.solvePnPRefineLM(points, plane, np.eye(3), np.zeros(4), turn, shift)
    pose = pose_from_rotation(shift.ravel(), cv2.Rodrigues(turn)[0])
    error = float(np.sqrt(np.mean(np.sum((camera.project(transform(pose, points)) - pixels) ** 2, axis=-1))))
    return (pose, error) if error < max(1.5, _WORST_FIT * camera.fx) else None


class _Chessboard:
    def __init__(self, board: Board) -> None:
        self.columns, self.rows = board.squares[0] - 1, board.squares[1] - 1
        across, down = np.meshgrid(np.arange(self.columns), np.arange(self.rows))
        self.points = np.c_[across.ravel(), down.ravel(), np.zeros(across.size)] * board.square_size
        self.points -= self.points.mean(axis=0)

    def detect(self, grey: np.ndarray) -> Iterator[Corners]:
        """Each numbering of the corners that the board's pattern allows."""
        scale = min(1.0, _SEARCH_SIDE / max(grey.shape))
        small = cv2.resize(grey, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        flags = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_NORMALIZE_IMAGE | cv2.CALIB_CB_FAST_CHECK
        found, corners = cv2.findChessboardCorners(small, (self.columns, self.rows), flags=flags)
        if not found:
            return
        grid: np.ndarray = (
            ((corners + 0.5) / scale - 0.5).reshape(self.rows, self.columns, 2).astype(np.float32)
        )
        spacing = min(np.linalg.norm(np.diff(grid, axis=axis), axis=-1).min() for axis in (0, 1))
        half = int(np.clip(0.35 * spacing, 2, 11))
        stop = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 30, 0.005)
        grid = cv2.cornerSubPix(grey, grid.reshape(-1, 1, 2), (half, half), (-1, -1), stop).reshape(
            grid.shape
        )
        if np.linalg.det([grid[0, -1] - grid[0, 0], grid[-1, 0] - grid[0, 0]]) < 0:
            grid = grid[:, ::-1]
        numberings = [np.rot90(grid, turns) for turns in range(0, 4, 1 if self.rows == self.columns else 2)]
        dark_first = [numbering for numbering in numberings if _starts_dark(grey, numbering)]
        for numbering in dark_first or numberings:
            yield self.points, numbering.reshape(-1, 2)


def _starts_dark(grey: np.ndarray, grid: np.ndarray) -> bool:
    across, down = np.moveaxis(((grid[1:, 1:] + grid[:-1, :-1]) / 2).round().astype(int), -1, 0)
    shades, even = grey[down, across], np.indices(down.shape).sum(axis=0) % 2 == 0
    return bool(shades[even].mean() < shades[~even].mean())


class _Charuco:
    """Finds the dictionary and the layout itself, which few people remember of a printed board."""

    def __init__(self, board: Board) -> None:
        self.board = board
        self._chosen: cv2.aruco.CharucoDetector | None = None

    def detect(self, grey: np.ndarray) -> Iterator[Corners]:
        if self._chosen is None:
            self._chosen = self._recognise(grey)
        if self._chosen is not None:
            yield _charuco_corners(self._chosen, grey)

    def _recognise(self, grey: np.ndarray) -> "cv2.aruco.CharucoDetector | None":
        counts = [
            len(cv2.aruco.ArucoDetector(dictionary).detectMarkers(grey)[0])
            for dictionary in self._dictionaries
        ]
        if max(counts) < _LEAST_CORNERS:
            return None
        detectors = []
        for squares in (self.board.squares, self.board.squares[::-1]):
            for legacy in (False, True):  # OpenCV 4.6 changed the colour of the first square.
                layout = cv2.aruco.CharucoBoard(
                    squares,
                    self.board.square_size,
                    self.board.marker_size or 0.0,
                    self._dictionaries[np.argmax(counts)],
                )
                layout.setLegacyPattern(legacy)
                detectors.append(cv2.aruco.CharucoDetector(layout))
        found = [len(_charuco_corners(detector, grey)[0]) for detector in detectors]
        return detectors[np.argmax(found)] if max(found) >= max(_LEAST_CORNERS, max(counts) / 2) else None

    @cached_property
    def _dictionaries(self) -> "list[cv2.aruco.Dictionary]":
        return [
            cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, f"DICT_{name}")) for name in _DICTIONARIES
        ]


def _charuco_corners(detector: "cv2.aruco.CharucoDetector", grey: np.ndarray) -> Corners:
    pixels, numbers, _, _ = detector.detectBoard(grey)
    if numbers is None:
        return np.empty((0, 3)), np.empty((0, 2))
    points = np.array(detector.getBoard().getChessboardCorners())
    return (points - points.mean(axis=0))[numbers.ravel()], pixels.reshape(-1, 2)
