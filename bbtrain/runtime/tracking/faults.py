"""Broken frames, missing poses and clock jumps: each gives a warning, and tracking goes on."""

import logging
import math

import cv2
import numpy as np

from ..errors import InputError
from ..geometry.camera import Camera
from .detections import camera_for

_FRAMES_BETWEEN_WARNINGS = 300
_TO_BGR = {1: cv2.COLOR_GRAY2BGR, 4: cv2.COLOR_BGRA2BGR}

log = logging.getLogger(__name__)


class StreamGuard:
    """Checks each frame's time, image and pose. Call `elapsed` first: it counts the frames."""

    def __init__(self, camera: Camera, longest_gap: float) -> None:
        self.camera = self._calibration = camera
        self._longest_gap = longest_gap
        self._frame = -1
        self._frame_shape: tuple[int, ...] | None = None
        self._time = self._time_before_jump = math.nan
        self._interval = 1 / 30
        self._warned_at: dict[str, int] = {}

    def elapsed(self, time: float) -> float:
        """Seconds since the last frame. Where the clock cannot be right, the last good interval stands in."""
        self._frame += 1
        if not math.isfinite(time):
            self._warn("has no time; taking it to follow the one before")
            self._time += self._interval
            return self._interval
        last, self._time = self._time, time
        if math.isnan(last):
            return self._interval
        if time <= last:
            self._warn("is not later than the one before; tracking goes on at the earlier frame rate")
            self._time_before_jump = last
        elif time - last <= self._longest_gap:
            self._interval = time - last
        elif not 0 < time - self._time_before_jump <= self._longest_gap:  # Else one stamp was wrong.
            self._warn("comes after a pause longer than coast=; tracks start afresh")
            return time - last
        return self._interval

    def picture(self, image: np.ndarray | None) -> np.ndarray | None:
        """The frame as BGR, or None if it is of no use. Afterwards `camera` fits it."""
        if image is None or not image.size:
            self._warn("is broken; tracks coast over it")
            return None
        channels = image.shape[2] if image.ndim == 3 else 1
        try:
            if image.dtype != np.uint8 or image.ndim not in (2, 3) or channels not in (1, 3, 4):
                raise InputError(f"A frame is {image.dtype} of shape {image.shape}; give 8-bit BGR or grey.")
            if image.shape[:2] != self._frame_shape:
                self.camera, self._frame_shape = camera_for(self._calibration, image), image.shape[:2]
        except InputError:
            if self._frame_shape is None:  # Wrong from the start is a mistake, not a glitch.
                raise
            self._warn("differs in shape or type from those before; tracks coast over it")
            return None
        return image if channels == 3 else cv2.cvtColor(image, _TO_BGR[channels])

    def pose(self, world_from_camera: np.ndarray | None) -> np.ndarray | None:
        if world_from_camera is not None and np.shape(world_from_camera) != (4, 4):
            raise InputError(f"world_from_camera has shape {np.shape(world_from_camera)}; give a 4x4 matrix.")
        if world_from_camera is None or not np.isfinite(world_from_camera).all():
            self._warn("has no camera pose; tracks coast, and none starts, until there is one")
            return None
        return np.array(world_from_camera, dtype=np.float64)

    def _warn(self, fault: str) -> None:
        if self._frame - self._warned_at.get(fault, -_FRAMES_BETWEEN_WARNINGS) >= _FRAMES_BETWEEN_WARNINGS:
            self._warned_at[fault] = self._frame
            log.warning("Frame %d (t=%.3f) %s.", self._frame, self._time, fault)
