"""Read and check recording files. Nothing that they name is opened here, except a calibration.yaml."""

import difflib
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bbtrain.formats.calibrations import read_mount
from bbtrain.formats.text_file import read_yaml
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.cuboid import MOTIONS, SYMMETRIES, ObjectClass
from bbtrain.runtime.geometry.rigid import Z_UP_FROM, z_up_from
from bbtrain.runtime.io.camera_path import pose_from_mapping
from bbtrain.runtime.io.yaml_file import numbers_in

SPLITS = ("train", "val", "test")
UP_AXES = tuple(Z_UP_FROM)
MAX_TARGETS = 200
_RECORDING_KEY = re.compile(rb"(?:^|[{,]\s*)[\"']?(?:frames|targets)[\"']?\s*:", re.MULTILINE | re.IGNORECASE)


@dataclass(frozen=True)
class BodySource:
    """A tracked body: a log, and a name where the log holds several."""

    file: Path
    name: str | None


@dataclass(frozen=True)
class TargetEntry:
    object_class: ObjectClass
    sides: np.ndarray
    body: BodySource | None
    pose: np.ndarray  # body_from_object, or world_from_object without a body.


@dataclass(frozen=True)
class Recording:
    path: Path
    frames: Path
    topic: str | None  # Set when `frames` is a bag.
    timestamps: Path | None
    fps: float | None
    calibration: Path
    camera_index: int
    camera_body: BodySource | None
    camera_pose: np.ndarray  # body_from_camera, or world_from_camera without a body.
    up: str
    clock_offset: float | None  # None asks for it to be found from the images.
    clock_source: str
    max_gap: float | None
    targets: tuple[TargetEntry, ...]
    split: str | None


def find_recordings(path: Path) -> dict[str, Path]:
    """The recording files at or under `path`, by the name that each one's sequence gets."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a recording file, or a folder of them.")
    root = path if path.is_dir() else path.parent
    files = (
        [file for file in sorted(path.rglob("*")) if _is_recording(file, root)] if path.is_dir() else [path]
    )
    if not files:
        raise InputError(f"{path} holds no recording: a YAML file with frames:, camera: and targets:.")
    found: dict[str, Path] = {}
    taken: set[str] = set()
    for file in files:
        parts = file.relative_to(root).with_suffix("").parts
        if parts[-1].lower() == "recording":
            parts = parts[:-1] or (root.resolve().name,)
        name = stem = re.sub(r"[^\w-]+", "_", "_".join(parts))[-100:] or "recording"
        copy = 1
        while name.lower() in taken:
            copy += 1
            name = f"{stem}_{copy}"
        taken.add(name.lower())
        found[name] = file
    return found


def read_recording(path: Path) -> Recording:
    top = _Section(read_yaml(path), path, "", "frames timestamps fps camera mocap targets split")
    camera = top.section("camera", "calibration index body pose")
    mocap = _Section(top.get("mocap") or {}, path, "mocap", "file up clock_offset max_gap")
    log = mocap.file("file") if mocap.has("file") else None
    if isinstance(top.need("frames"), dict):
        bag = top.section("frames", "bag topic")
        frames, topic = bag.file("bag"), str(bag.need("topic"))
    else:
        frames, topic = top.file("frames"), None

    camera_body = camera.body(log)
    up = mocap.choice("up", UP_AXES) or "z"
    camera_pose, calibrated_offset = _camera_pose(camera, camera_body, up)
    offset: float | None
    if str(mocap.get("clock_offset")).lower() == "auto":
        offset, source = None, "found from the images"
    elif mocap.has("clock_offset"):
        try:
            offset, source = mocap.number("clock_offset"), "given"
        except InputError:
            raise mocap.error("clock_offset", "must be a number of seconds, or auto") from None
    elif calibrated_offset is not None:
        offset, source = calibrated_offset, "from the calibration"
    else:
        offset, source = 0.0, "not given"

    entries = top.need("targets")
    if not isinstance(entries, list) or len(entries) > MAX_TARGETS:
        raise top.error(
            "targets", f"must be a list of at most {MAX_TARGETS} entries, each starting with '- '"
        )
    return Recording(
        path=path,
        frames=frames,
        topic=topic,
        timestamps=top.file("timestamps") if top.has("timestamps") else None,
        fps=top.positive("fps") if top.has("fps") else None,
        calibration=camera.file("calibration"),
        camera_index=int(camera.choice("index", tuple(map(str, range(16)))) or 0),
        camera_body=camera_body,
        camera_pose=camera_pose,
        up=up,
        clock_offset=offset,
        clock_source=source,
        max_gap=mocap.positive("max_gap") if mocap.has("max_gap") else None,
        targets=tuple(_target(entry, path, index, log) for index, entry in enumerate(entries)),
        split=top.choice("split", SPLITS),
    )


def _is_recording(file: Path, root: Path) -> bool:
    """Judged on the text, so that a recording with broken YAML is reported and not passed over."""
    hidden = any(part.startswith(".") for part in file.relative_to(root).parts)
    if hidden or file.suffix.lower() not in (".yaml", ".yml") or not file.is_file():
        return False
    with file.open("rb") as stream:
        text = stream.read(1 << 16).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").replace(b"\r", b"\n")
    return bool(_RECORDING_KEY.search(text)) and b"camera" in text.lower()


def _camera_pose(camera: "_Section", body: BodySource | None, up: str) -> tuple[np.ndarray, float | None]:
    """The pose, and the clock offset that came with it if it is in a calibration.yaml."""
    if body and not camera.has("pose"):
        return z_up_from(up), None  # The log is the camera's own pose, whose axes must not be turned.
    if not isinstance(camera.get("pose"), str):
        return camera.pose(required=True), None
    path = camera.file("pose")
    if read_yaml(path).get("fixed") is (body is not None):
        wanted = "a fixed camera: remove camera.body" if body else "a moving camera: add camera.body"
        raise camera.error("pose", f"names {path.name}, which calibrates {wanted}")
    return read_mount(path)


def _target(entry: object, path: Path, index: int, log: Path | None) -> TargetEntry:
    target = _Section(entry, path, f"targets[{index}]", "class body size pose symmetry motion")
    sides = numbers_in(target.need("size"), f"{path}: {target.prefix}size", 3)
    if not (sides > 0).all():
        raise target.error("size", "must be [length, width, height]: three positive numbers, in metres")
    name = target.need("class")
    if isinstance(name, dict | list) or not str(name).strip():
        raise target.error("class", "must be a name")
    symmetry = int(target.choice("symmetry", tuple(map(str, SYMMETRIES))) or 1)
    motion = target.choice("motion", MOTIONS) or "generic"
    object_class = ObjectClass(unicodedata.normalize("NFC", str(name)).strip(), symmetry, motion)
    body = target.body(log)
    return TargetEntry(object_class, sides, body, target.pose(required=body is None))


class _Section:
    """A mapping of the file, whose errors name the file and the key."""

    def __init__(self, content: object, path: Path, name: str, keys: str) -> None:
        self.path, self.prefix = path, f"{name}." if name else ""
        if not isinstance(content, dict):
            raise InputError(f"{path}: {name or 'the file'} must hold keys and values ({keys}).")
        self.content = {str(key).lower(): value for key, value in content.items()}
        known = keys.split()
        for key in self.content:
            if key not in known:
                close = difflib.get_close_matches(key, known, 1)
                advice = f"did you mean {close[0]}" if close else f"the keys are {', '.join(known)}"
                raise InputError(f"{path}: {self.prefix}{key} is not a key; {advice}{'?' if close else '.'}")

    def error(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.path}: {self.prefix}{key} {problem}.")

    def get(self, key: str) -> Any:
        return self.content.get(key)

    def has(self, key: str) -> bool:
        return self.get(key) is not None

    def need(self, key: str) -> Any:
        if not self.has(key):
            raise self.error(key, "is missing; data/recording.yaml shows every key")
        return self.get(key)

    def section(self, key: str, keys: str) -> "_Section":
        return _Section(self.need(key), self.path, self.prefix + key, keys)

    def file(self, key: str) -> Path:
        name = self.need(key)
        if isinstance(name, dict | list):
            raise self.error(key, "must be the name of a file")
        file = self.path.parent / Path(str(name)).expanduser()
        if not file.exists():
            raise self.error(
                key, f"names {file}, which does not exist; paths start from the recording's folder"
            )
        return file

    def number(self, key: str) -> float:
        return float(numbers_in(self.need(key), f"{self.path}: {self.prefix}{key}", 1)[0])

    def positive(self, key: str) -> float:
        number = self.number(key)
        if number <= 0:
            raise self.error(key, "must be a positive number")
        return number

    def choice(self, key: str, choices: tuple[str, ...]) -> str | None:
        if not self.has(key):
            return None
        value = str(self.get(key)).strip().lower()
        if value not in choices:
            raise self.error(key, f"must be one of {', '.join(choices)}")
        return value

    def pose(self, required: bool) -> np.ndarray:
        if self.has("pose"):
            return pose_from_mapping(self.get("pose"), f"{self.path}: {self.prefix}pose")
        if required:
            raise self.error("pose", "is missing; give it, or the tracked body: that carries it")
        return np.eye(4)

    def body(self, log: Path | None) -> BodySource | None:
        if not self.has("body"):
            return None
        if isinstance(self.get("body"), dict):
            own = self.section("body", "file body")
            return BodySource(own.file("file"), str(own.get("body")) if own.has("body") else None)
        if log is None:
            raise self.error("body", "needs mocap.file, or write body: {file: LOG}")
        return BodySource(log, str(self.get("body")))
