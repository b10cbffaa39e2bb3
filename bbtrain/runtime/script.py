"""A bundle's `track.py`: the keys of `bbtrain track`, read without Hydra."""

from __future__ import annotations

import difflib
import logging
import os
import sys
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from .errors import InputError, system_problem
from .geometry.trajectory import Trajectory
from .io.camera_info import chosen_camera, read_camera_info
from .io.camera_path import camera_path, mount_from
from .io.cells import folded
from .io.clock import one_run
from .io.cuboid_table import POSITION, QUATERNION
from .io.table import Table
from .io.tum import tum_trajectory
from .io.yaml_file import numbers_in, read_utf8_yaml
from .tracking.bundle import PROVIDERS, load_bundle
from .tracking.drawing import OVERLAY, Overlay
from .tracking.pipeline import Recorders, frame_rate, open_source, track_source
from .tracking.tracker import Tracker, TrackerSettings

REQUIRED = ("source", "out")
KEYS = {
    "source": "a video, an image folder, a camera's number or a stream's address",
    "camera": "its calibration, as ROS camera_info",
    "fov": "or its horizontal field of view, in degrees",
    "rectified": "true if the frames are rectified, so that the projection matrix applies",
    "out": "the folder to write",
    "timestamps": "a list of the frames' times",
    "fps": "or their steady rate",
    "poses": "a TUM log or a frames.csv, of the camera or the body that carries it; else the camera is still",
    "body": "accepted and unused: such a log has one body",
    "up": "the log's vertical axis: z (the default), y or -z",
    "clock_offset": "log time minus frame time, in seconds",
    "mount": "a calibration.yaml: body_from_camera, or world_from_camera without poses=",
    "size": "the guess at the length in metres, or one per class as '{car:4.2,van:5}'; else the model's",
    "size_spread": "the standard deviation of its logarithm: 0.7 with size=, and else the model's own",
    "min_score": "the score that a detection needs to start a track",
    "image_size": "the longest side of a frame for the finder; raise it for small objects in large frames",
    "find_interval": f"seconds in which the finder sees the whole frame ({TrackerSettings.find_interval})",
    "coast": f"seconds for which a track outlives its last detection ({TrackerSettings.coast})",
    "remember": f"seconds for which an object that has left can be recognised ({TrackerSettings.remember})",
    "refine_rate": f"about so many crops a second of a confirmed track ({TrackerSettings.refine_rate})",
    "max_crops": f"with more tracks than this, they take turns in the refiner ({TrackerSettings.max_crops})",
    "overlay": "true to write overlay.mp4",
    "bag": "for bbtrain track alone, like topic= and world_frame=: a bundle has no reader of bags",
    "topic": "",
    "world_frame": "",
    "smooth": "true to give every row of tracks.csv the size that its whole track showed",
    "device": f"auto (a GPU if there is one), {', '.join(PROVIDERS)}",
    "int8": "false to run the networks in float32 on a CPU too",
    "model": "another bundle than this one",
}
_SWITCHES = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


def main(words: list[str], bundle: Path) -> int:
    """Track as the command line asks, and return the exit code."""
    if not words or {"-h", "--help"} & set(words):
        print(f"Usage: python {bundle / 'track.py'} source=flight.mp4 camera=camera.yaml out=tracked\n")
        print("\n".join(f"  {key + '=':16}{meaning}" for key, meaning in KEYS.items() if meaning))
        return 0 if words else 2
    logging.basicConfig(format="warning: %(message)s", level=logging.WARNING)
    try:
        return _track(_read_keys(words), bundle)
    except (InputError, OSError) as error:
        print(f"error: {system_problem(error) if isinstance(error, OSError) else error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _track(keys: dict[str, str], bundle: Path) -> int:
    def path(key: str) -> Path | None:
        return Path(keys[key]) if key in keys else None

    def number(key: str) -> float | None:
        return _number(key, keys[key]) if key in keys else None

    given: dict[str, Any] = {key.name: keys[key.name] for key in fields(TrackerSettings) if key.name in keys}
    settings = TrackerSettings(**{k: _size(v) if k == "size" else number(k) for k, v in given.items()})  # type: ignore[arg-type]
    overlay, smooth, rectified, bag = (
        _switch(key, keys.get(key, "false")) for key in ("overlay", "smooth", "rectified", "bag")
    )
    if bag or "topic" in keys or "world_frame" in keys:
        raise InputError(
            "A bundle reads and writes no bags. Use bbtrain track, or play the bag to ros_node.py."
        )
    camera = chosen_camera(keys.get("camera"), number("fov"), lambda file: read_camera_info(file, rectified))
    trajectory = _read_poses(Path(keys["poses"])) if "poses" in keys else None
    mount = mount_from(read_utf8_yaml(file), file) if (file := path("mount")) else None
    poses = camera_path(trajectory, keys.get("up", "z"), number("clock_offset"), mount)
    engine = load_bundle(
        path("model") or bundle, keys.get("device", "auto"), int8=_switch("int8", keys.get("int8", "true"))
    )
    tracker = Tracker(engine.at_image_size(number("image_size")), camera, settings)
    print(tracker.describe(), flush=True)
    timestamps = Table(file) if (file := path("timestamps")) else None
    frames = open_source(keys["source"], camera, timestamps, number("fps"))
    recorders: Recorders = (
        {OVERLAY: partial(Overlay, fps=frame_rate(frames), tracker=tracker)} if overlay else {}
    )
    outcome = track_source(tracker, frames, poses, Path(keys["out"]), recorders, smooth)
    print(outcome, *(f"Wrote {file}" for file in outcome.wrote), sep="\n")
    return 130 if outcome.interrupted else 0


def _read_poses(path: Path) -> Trajectory:
    """A dataset's frames.csv, or else a TUM log."""
    table, names = Table(path), ("t", *POSITION, *QUATERNION)
    if not (header := table.find(lambda cells: "image" in cells)):
        return tum_trajectory(table)
    headings = [folded(cell) for cell in header.cells]
    if missing := [name for name in names if name not in headings]:
        raise InputError(f"{path} has no column {missing[0]}: its header must name it")
    columns = [headings.index(name) for name in names]
    values = table.read(header.line, columns, header=header.cells, width=len(headings)).numbers
    return Trajectory.from_samples(one_run(values[:, 0], path), values[:, 1:4], values[:, 4:])


def _read_keys(words: list[str]) -> dict[str, str]:
    keys = {}
    for word in words:
        key, _, value = word.partition("=")
        if not value:
            raise InputError(f"'{word}' is not key=value. Put quotes around a value that has spaces.")
        if key not in KEYS:
            nearest = difflib.get_close_matches(key, KEYS, n=1)
            advice = f"Did you mean '{nearest[0]}'?" if nearest else "--help lists them."
            raise InputError(f"There is no key '{key}'. {advice}")
        if value != "null":
            keys[key] = os.path.expanduser(value)
    if missing := [key for key in REQUIRED if key not in keys]:
        raise InputError(f"Give {missing[0]}=, {KEYS[missing[0]]}.")
    return keys


def _switch(key: str, text: str) -> bool:
    if text.lower() not in _SWITCHES:
        raise InputError(f"{key}= takes true or false, not '{text}'.")
    return _SWITCHES[text.lower()]


def _number(key: str, text: str) -> float:
    return float(numbers_in(text, f"{key}=", 1)[0])


def _size(text: str) -> float | dict[str, float]:
    if not text.startswith("{"):
        return _number("size", text)
    pairs = [item.rpartition(":") for item in text.strip("{}").split(",")]
    return {name.strip(" '\""): _number(f"size.{name}", value) for name, _, value in pairs}
