"""`bbtrain track`."""

from dataclasses import fields
from pathlib import Path

from bbtrain.commands.camera_keys import camera_from, camera_path_from
from bbtrain.commands.closing import announce
from bbtrain.formats.table import open_table
from bbtrain.runtime.tracking.bundle import load_bundle
from bbtrain.runtime.tracking.pipeline import open_source, track_source
from bbtrain.runtime.tracking.tracker import Tracker, TrackerSettings
from bbtrain.settings.verbs import Track


def run(config: Track) -> None:
    settings = TrackerSettings(**{key.name: getattr(config, key.name) for key in fields(TrackerSettings)})
    camera = camera_from(config)
    tracker = Tracker(
        load_bundle(config.model, config.device).at_image_size(config.image_size), camera, settings
    )
    path = camera_path_from(config)
    timestamps = None if config.timestamps is None else open_table(Path(config.timestamps))
    frames = open_source(config.source, camera, timestamps, config.fps)
    outcome = track_source(tracker, frames, path, Path(config.out), config.overlay, config.smooth)
    print(outcome)
    announce(outcome.wrote)
    if outcome.interrupted:
        raise KeyboardInterrupt
