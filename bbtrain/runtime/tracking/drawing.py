"""Tracks drawn on their frames, and the overlay video."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from ..geometry.camera import Camera
from ..io.overlay import Mp4Writer, colour_of, draw_cuboid, draw_text
from .association import Shapes
from .target import Track
from .tracker import Tracker

OVERLAY = "overlay.mp4"
_WHITE, _GREY = (255, 255, 255), (110, 110, 110)
_MAP_SHARE = 0.3  # Of the frame's shorter side.
_MAP_MEMORY = 0.99  # What the map's reach keeps of itself from frame to frame.
_MOST_WAITING = 4  # Frames.


def draw_tracks(
    image: np.ndarray,
    tracks: list[Track],
    caption: str = "",
    camera: Camera | None = None,
    world_from_camera: np.ndarray | None = None,
) -> np.ndarray:
    """A copy of the frame with each track's cuboid, identity and depth. A missing object is drawn thin.

    With the camera and its pose the cuboids are the filter's, and without them the detections.
    """
    picture, cuboids = image.copy(), np.array([track.corners for track in tracks])
    if tracks and camera is not None and world_from_camera is not None:
        position, rotation, sides = (np.array([getattr(t, name) for t in tracks]) for name in Shapes._fields)
        cuboids = Shapes(position - world_from_camera[:3, 3], rotation, sides).corners(
            camera, world_from_camera
        )
    for track, corners in zip(tracks, cuboids, strict=True):
        size = f"length {track.sides[0]:.2f} m" if track.observable else "size guessed"
        text = f"{track.class_name} {track.id}: {track.depth:.2f} +/- {track.depth_sigma:.2f} m\n{size}"
        draw_cuboid(picture, corners, colour_of(track.id), text, 1 if track.missing else 2)
    if caption:
        draw_text(picture, caption, 0, picture.shape[0], _WHITE)
    return picture


def draw_map(picture: np.ndarray, tracks: list[Track], world_from_camera: np.ndarray, reach: float) -> None:
    """The view from above, in the top right corner, with the camera looking up. Bars are two sigmas."""
    side = int(_MAP_SHARE * min(picture.shape[:2]))
    inset, right = picture[:side, -side:] // 4, world_from_camera[:2, 0]
    # The picture's x axis gives the heading also of a camera that looks straight down.
    right = right / (np.linalg.norm(right) or 1.0)
    to_pixels = np.array([right, [right[1], -right[0]]]) * 0.8 * side / reach
    origin, ring = np.array([side / 2, 0.88 * side]), 10 ** math.floor(math.log10(reach / 1.5))
    ring *= max(factor for factor in (1, 2, 5) if factor == 1 or factor * ring <= reach / 1.5)

    def pixel(offset: np.ndarray) -> list[int]:
        return (origin + to_pixels @ offset[:2]).clip(-1e4, 1e4).astype(int).tolist()

    for count in (1, 2, 3):
        cv2.circle(inset, pixel(0 * right), round(count * ring * 0.8 * side / reach), _GREY, 1, cv2.LINE_AA)
    cv2.drawMarker(inset, pixel(0 * right), _WHITE, cv2.MARKER_TRIANGLE_UP, 8)
    for track in tracks:
        offset, share = track.position - world_from_camera[:3, 3], 2 * track.depth_sigma / track.depth
        ends = pixel(offset * max(1 - share, 0)), pixel(offset * (1 + share))
        cv2.line(inset, *ends, colour_of(track.id), 1, cv2.LINE_AA)
        cv2.circle(inset, pixel(offset), 3, colour_of(track.id), -1, cv2.LINE_AA)
    draw_text(inset, f"rings: {ring:g} m", 0, 0, _WHITE)
    picture[:side, -side:] = inset


class Overlay:
    """Draws and encodes on a thread of its own, since both release Python's lock."""

    def __init__(
        self, path: Path, fps: float, tracker: Tracker, video: Callable[[Path, float], Any] = Mp4Writer
    ) -> None:
        self._video, self._tracker = video(path, fps), tracker
        self._thread = ThreadPoolExecutor(1)
        self._waiting: deque[Future] = deque()
        self._image: np.ndarray | None = None
        self._start, self._reach = math.nan, 1e-3

    def write(self, image: np.ndarray | None, time: float, pose: np.ndarray, tracks: list[Track]) -> None:
        self._image = self._image if image is None else image
        self._start = time if math.isnan(self._start) else self._start
        if self._image is not None:
            arguments = self._image, time - self._start, self._tracker.camera, pose, tracks
            self._waiting.append(self._thread.submit(self._draw, *arguments))
        while len(self._waiting) > _MOST_WAITING:
            self._waiting.popleft().result()

    def close(self) -> None:
        self._thread.shutdown()
        self._video.close()
        for frame in self._waiting:
            frame.result()

    def _draw(
        self, image: np.ndarray, time: float, camera: Camera, pose: np.ndarray, tracks: list[Track]
    ) -> None:
        posed = bool(np.isfinite(pose).all())
        picture = draw_tracks(image, tracks, f"{time:.2f} s", camera, pose if posed else None)
        if posed and tracks:
            self._reach = max(_MAP_MEMORY * self._reach, *(track.depth for track in tracks))
            draw_map(picture, tracks, pose, self._reach)
        self._video.write(picture)
