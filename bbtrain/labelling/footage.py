"""Timed frames, and the calibration that goes with them."""

import itertools
from pathlib import Path

import numpy as np

from bbtrain.formats.frames import open_frames
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.io.frames import FrameSource


def open_timed_frames(
    path: Path, topic: str | None, timestamps: Path | None, fps: float | None
) -> FrameSource:
    if topic is None:
        source = open_frames(path, timestamps, fps)
    else:
        from bbtrain.formats.bag_frames import open_bag_frames  # Slow to import.

        source = open_bag_frames(path, topic, timestamps, fps)
    if not source.timed:
        raise InputError(f"{path}: the frames carry no times; give timestamps or fps.")
    return source


def camera_for(source: FrameSource, camera: Camera) -> tuple[Camera, str | None]:
    """The calibration at the size of these frames, and a warning if it had to be scaled."""
    image = next((frame.image for frame in source if frame.image is not None), None)
    if image is None:
        raise InputError(f"{source.path} has no frame that can be decoded: check the file.")
    height, width = image.shape[:2]
    if camera.width is None or camera.height is None or camera.size == (width, height):
        return camera.resized(width, height), None
    sizes = f"the frames are {width}x{height} but the calibration is for {camera.width}x{camera.height}"
    if abs(width * camera.height / (height * camera.width) - 1) > 0.01:
        raise InputError(f"{source.path}: {sizes}; calibrate the camera in the mode that it filmed in.")
    warning = f"{sizes}; it was scaled, which is right only if they were not cropped"
    return camera.resized(width, height), warning


def likely_times(source: FrameSource) -> np.ndarray:
    """The frames' times, taken to be even where knowing them would cost a pass over a video."""
    if source.own_fps is None or source.count is None or source.count < 3:
        return source.times()
    first = np.array([frame.time for frame in itertools.islice(source, 5)], float)
    return first[0] + np.arange(source.count) * np.ptp(first) / max(len(first) - 1, 1)
