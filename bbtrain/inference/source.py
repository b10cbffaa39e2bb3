"""Detections in a user's frames: photograph by photograph, or linked into tracks along a sequence."""

import logging
from collections.abc import Iterable, Iterator

import numpy as np

from bbtrain.inference.photographs import detect
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.io.camera_path import LEVEL_ALONG_X, CameraPath
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.io.frames import Frame
from bbtrain.runtime.tracking.detections import camera_for
from bbtrain.runtime.tracking.engine import Engine
from bbtrain.runtime.tracking.pipeline import track_frames
from bbtrain.runtime.tracking.results import detection_rows
from bbtrain.runtime.tracking.tracker import Tracker, TrackerSettings

log = logging.getLogger(__name__)


def detect_photographs(
    engine: Engine, frames: Iterable[Frame], camera: Camera, min_score: float | None
) -> Iterator[Cuboids]:
    cameras: dict[tuple[int, ...], Camera] = {}
    for frame in frames:
        if frame.image is None:
            log.warning("%s cannot be read, and is passed over.", frame.path)
            continue
        if frame.image.shape not in cameras:
            try:
                cameras[frame.image.shape] = camera_for(camera, frame.image)
            except InputError as error:
                raise InputError(f"{frame.path}: {error}") from None
        found = detect(engine, frame.image, cameras[frame.image.shape], min_score)
        found.image = np.full(len(found), frame.name)
        yield found
    if not cameras:
        raise InputError("None of the images can be read; give source= a folder of JPEG or PNG files.")


def detect_sequence(
    engine: Engine, frames: Iterable[Frame], camera: Camera, path: CameraPath | None, min_score: float | None
) -> Iterator[Cuboids]:
    """The finder runs on every frame. The estimator only links detections, so any size will do."""
    size = {name: prior.length or 1.0 for name, prior in engine.priors.items()}
    tracker = Tracker(engine, camera, TrackerSettings(size, min_score=min_score, find_interval=0))
    for frame, tracks in track_frames(tracker, frames, path or (lambda time: LEVEL_ALONG_X)):
        yield detection_rows(frame.name, frame.time, tracks)
