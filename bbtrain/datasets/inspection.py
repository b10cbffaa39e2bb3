"""What a file or a folder holds, as plain data."""

import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bbtrain.datasets.dataset import INDEX, Dataset
from bbtrain.formats.bag_frames import IMAGE_TYPES
from bbtrain.formats.bags import cameras_in, is_bag, open_bag
from bbtrain.formats.calibrations import looks_like_calibration, read_cameras, read_mount
from bbtrain.formats.flight_logs.geodetic import FlightLog
from bbtrain.formats.flight_logs.reader import flight_log_reader
from bbtrain.formats.frames import open_frames
from bbtrain.formats.pose_logs import bag
from bbtrain.formats.pose_logs.reader import read_format_and_bodies, with_samples
from bbtrain.formats.text_file import is_text, read_text
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.rigid import pose_to_mapping
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.frames import image_files
from bbtrain.runtime.io.yaml_file import MAX_CHARACTERS


@dataclass
class Contents:
    summary: dict[str, Any]
    bodies: dict[str, Trajectory] = field(default_factory=dict)
    cameras: list[Camera] = field(default_factory=list)
    frame_times: np.ndarray | None = None


def inspect_path(path: Path) -> Contents:
    if not path.exists():
        raise InputError(f"{path} does not exist: check the name")
    if path.name == INDEX or (path / INDEX).is_file():
        return _dataset(Dataset.open(path))
    if (path.is_dir() or path.stem == "manifest") and (bundle := _bundle(path)):
        return bundle
    if is_bag(path):
        return _bag(path)
    if path.is_dir() and not image_files(path):
        raise InputError(f"{path} is no dataset, bundle, bag or folder of images: name a file in it")
    if flight_log_reader(path):
        return _poses(path)
    if path.is_dir() or not is_text(path):
        return _frames(path)
    if looks_like_calibration(path):
        if re.search(r"(?m)^pose\s*:", read_text(path, MAX_CHARACTERS)):
            mount = read_mount(path)
            summary = {
                "kind": "mount",
                "pose": pose_to_mapping(mount.pose),
                "clock_offset": mount.clock_offset,
            }
            return Contents(summary | ({"origin": mount.origin} if mount.origin else {}))
        cameras = read_cameras(path)
        return Contents({"kind": "cameras", "cameras": list(map(asdict, cameras))}, cameras=cameras)
    return _poses(path)


def _poses(path: Path) -> Contents:
    name, bodies = read_format_and_bodies(path)
    return Contents({"kind": "poses", "format": name, "bodies": _bodies(bodies)}, bodies)


def _bundle(path: Path) -> Contents | None:
    from bbtrain.runtime.tracking.bundle import MANIFEST, read_manifest  # This loads ONNX Runtime.

    folder = path.parent if path.name == MANIFEST else path
    return Contents({"kind": "bundle", **read_manifest(folder)}) if (folder / MANIFEST).is_file() else None


def _sample(body: Trajectory, index: int) -> dict[str, Any]:
    position, quaternion = body.positions[index].tolist(), body.quaternions[index].tolist()
    return {"t": float(body.times[index]), "position_m": position, "quaternion_xyzw": quaternion}


def _timing(times: np.ndarray) -> dict[str, Any]:
    span = float(times[-1] - times[0])
    steps = np.diff(times)
    if not span > 0:
        return {}
    rate = round(1 / float(np.mean(steps[steps <= 10 * np.median(steps[steps > 0])])), 3)
    return {"duration_s": round(span, 6), "rate_hz": rate, "longest_gap_s": round(float(steps.max()), 6)}


def _geodetic(body: FlightLog) -> dict[str, Any]:
    errors = {"stated_error_m": body.stated_error, "rounding_m": body.rounding}
    return {"origin": body.origin, "height_above": body.height_above, **errors}


def _bodies(bodies: dict[str, Trajectory]) -> dict[str, Any]:
    return {
        name: {
            "samples": len(body),
            **_timing(body.times),
            "has_attitude": body.has_attitude,
            **(_geodetic(body) if isinstance(body, FlightLog) else {}),
            "first": _sample(body, 0),
            "last": _sample(body, -1),
            "lowest_m": body.positions.min(axis=0).round(4).tolist(),
            "highest_m": body.positions.max(axis=0).round(4).tolist(),
        }
        for name, body in bodies.items()
    }


def _bag(path: Path) -> Contents:
    with open_bag(path) as opened:
        bodies, cameras = with_samples(bag.read(opened)), cameras_in(opened)
        summary = {
            "kind": "poses" if bodies else "cameras" if cameras else "bag",
            "format": "bag",
            "bodies": _bodies(bodies),
            "cameras": [asdict(camera) | {"topic": topic} for topic, camera in cameras.items()],
            "image_topics": opened.topics(*IMAGE_TYPES),
            "topics": {
                c.topic: {"type": c.msgtype, "messages": opened.count(c.topic)} for c in opened.connections
            },
        }
    return Contents(summary, bodies, list(cameras.values()))


def _frames(path: Path) -> Contents:
    frames = open_frames(path)
    first = next((frame.image for frame in frames if frame.image is not None), None)
    if first is None:
        raise InputError(f"{path} has no frame that can be decoded: replace it")
    times = frames.times()
    summary = {"kind": "frames", "frames": len(times), "width": first.shape[1], "height": first.shape[0]}
    if not frames.timed:
        return Contents(summary)
    return Contents(summary | {"first_t": times[0], "last_t": times[-1], **_timing(times)}, frame_times=times)


def _dataset(dataset: Dataset) -> Contents:
    sequences = [dataset.sequence(name) for name in dataset.sequence_names]
    classes = {}
    for name, kind in dataset.classes.items():
        sides = np.vstack([np.empty((0, 3)), *(s.labels.sides[s.labels.classes == name] for s in sequences)])
        known = sides[np.isfinite(sides).all(axis=1)]
        classes[name] = {
            "symmetry": kind.symmetry,
            "motion": kind.motion,
            "labels": len(sides),
            "boxes": sum(int((s.boxes.classes == name).sum()) for s in sequences),
            "median_sides_m": np.median(known, axis=0).round(4).tolist() if len(known) else None,
        }
    summary = {
        "kind": "dataset",
        "fingerprint": dataset.fingerprint(),
        "frames": sum(map(len, sequences)),
        "labels": sum(len(sequence.labels) for sequence in sequences),
        "boxes": sum(len(sequence.boxes) for sequence in sequences),
        "classes": classes,
        "splits": dataset.splits,
        "sequences": {
            sequence.name: {
                "frames": len(sequence),
                "labels": len(sequence.labels),
                "boxes": len(sequence.boxes),
                "tracks": len({*sequence.labels.track, *sequence.boxes.track} - {-1}),
                "ignore_regions": len(sequence.ignore_boxes),
                "frames_with_time": int(np.isfinite(sequence.times).sum()),
                "frames_with_camera_pose": int(np.isfinite(sequence.world_from_camera[:, 0, 0]).sum()),
                "camera": asdict(sequence.camera),
            }
            for sequence in sequences
        },
    }
    return Contents(summary)
