"""`bbtrain track`."""

import logging
from dataclasses import fields, replace
from functools import partial
from pathlib import Path

import numpy as np

from bbtrain.commands.camera_keys import camera_from, camera_path_from
from bbtrain.commands.closing import announce
from bbtrain.formats.bag_frames import BagFrames
from bbtrain.formats.bag_path import path_in_tf
from bbtrain.formats.bags import is_bag, open_bag
from bbtrain.formats.h264 import H264Writer
from bbtrain.formats.pose_logs import bag as bag_poses
from bbtrain.formats.table import open_table
from bbtrain.formats.track_bag import BAG, TrackBag
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.camera_path import CameraPath
from bbtrain.runtime.io.frames import FrameSource
from bbtrain.runtime.io.live import LiveFrames
from bbtrain.runtime.tracking.bundle import load_bundle
from bbtrain.runtime.tracking.drawing import OVERLAY, Overlay
from bbtrain.runtime.tracking.pipeline import Recorders, frame_rate, open_source, track_source
from bbtrain.runtime.tracking.tracker import Tracker, TrackerSettings
from bbtrain.settings.verbs import Track

log = logging.getLogger(__name__)


def run(config: Track) -> None:
    settings = TrackerSettings(**{key.name: getattr(config, key.name) for key in fields(TrackerSettings)})
    timestamps = None if config.timestamps is None else open_table(Path(config.timestamps))
    frames: FrameSource | LiveFrames
    if is_bag(Path(config.source)):
        frames = BagFrames(Path(config.source), config.topic)
        frames.retime(timestamps, config.fps, ordered=False)
        calibration = config.camera or (config.source if config.fov is None else None)
        camera = camera_from(replace(config, camera=calibration, topic=frames.topic))
        path, world = _path_beside(frames, config)
    elif config.topic is not None:
        raise InputError(f"topic= names a topic of a bag, and {config.source} is none; leave it out.")
    else:
        camera, path, world = camera_from(config), camera_path_from(config), None
        frames = open_source(config.source, camera, timestamps, config.fps)
    engine = load_bundle(config.model, config.device, int8=config.int8)
    tracker = Tracker(engine.at_image_size(config.image_size), camera, settings)
    print(tracker.describe(), flush=True)
    recorders: Recorders = {}
    if config.overlay:
        recorders[OVERLAY] = partial(Overlay, fps=frame_rate(frames), tracker=tracker, video=H264Writer)
    if config.bag:
        recorders[BAG] = partial(TrackBag, world_frame=world or config.world_frame or "map")
    outcome = track_source(tracker, frames, path, Path(config.out), recorders, config.smooth)
    print(outcome)
    announce(outcome.wrote)
    if outcome.interrupted:
        raise KeyboardInterrupt


def _path_beside(frames: BagFrames, config: Track) -> tuple[CameraPath, str | None]:
    """The camera's path, and the world's name in tf. Unless the keys say otherwise, the bag has them."""
    if config.poses or (config.mount and not config.body):
        return camera_path_from(config), None
    if not config.body:
        if in_tf := path_in_tf(frames.path, frames.topic, config.world_frame):
            path, chain = in_tf
            if config.up != "z":
                raise InputError("up= is not applied to tf; give world_frame= a frame whose z axis is up.")
            log.info("The camera's poses are those of the tf frames %s.", " > ".join(reversed(chain)))
            return (lambda time: path(float(np.asarray(time)) + (config.clock_offset or 0))), chain[-1]
        with open_bag(frames.path) as bag:
            bodies = list(bag_poses.read(bag))
        if not bodies:
            return camera_path_from(config), None
        if len(bodies) == 1:
            log.warning(
                "%s is taken for the camera's own pose. Give body= to confirm it, or mount=.", *bodies
            )
    return camera_path_from(replace(config, poses=config.source)), None
