"""The schema of a recording file. Nothing that it names is opened here, except calibrations."""

import difflib
import re
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)

from bbtrain.formats.calibrations import read_camera, read_mount
from bbtrain.formats.text_file import read_yaml
from bbtrain.formats.validation import one_of, validated
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera, FieldOfView
from bbtrain.runtime.geometry.cuboid import MOTIONS, SYMMETRIES, ObjectClass
from bbtrain.runtime.geometry.rigid import Z_UP_FROM, z_up_from
from bbtrain.runtime.io.camera_path import pose_from_mapping
from bbtrain.runtime.io.yaml_file import numbers_in

MAX_TARGETS = 200
_SIZE = "[length, width, height]: three positive numbers, in metres"
_RECORDING_KEY = re.compile(rb"(?:^|[{,]\s*)[\"']?(?:frames|targets)[\"']?\s*:", re.MULTILINE | re.IGNORECASE)


def _name(value: Any) -> str:
    if isinstance(value, dict | list) or not str(value).strip():
        raise ValueError("must be a name")
    return str(value)


def _file(name: Any, info: Any) -> Path:
    if isinstance(name, dict | list):
        raise ValueError("must be the name of a file")
    file = info.context["folder"] / Path(str(name)).expanduser()
    if not file.exists():
        raise ValueError(f"names {file}, which does not exist; paths start from the recording's folder")
    return file


def _numbers(value: Any, count: int, wanted: str, above: float = -np.inf) -> np.ndarray:
    """Unlike pydantic's own numbers, these may be written as people type them, such as 0,35."""
    with suppress(InputError):
        if ((numbers := numbers_in(value, "", count)) > above).all():
            return numbers
    raise ValueError(f"must be {wanted}, not {value!r:.60}")


def _pose(value: Any, info: ValidationInfo) -> np.ndarray:
    if value is None and info.data.get("body") is None:
        raise ValueError("is missing; give it, or the tracked body: that carries it")
    try:
        return np.eye(4) if value is None else pose_from_mapping(value, "is wrong")
    except InputError as error:
        raise ValueError(error) from None


Name = Annotated[str, BeforeValidator(_name)]
File = Annotated[Path, BeforeValidator(_file)]
Seconds = Annotated[float, BeforeValidator(lambda value: _numbers(value, 1, "a number of seconds")[0])]
Metres = Annotated[float, BeforeValidator(lambda value: _numbers(value, 1, "metres, 0 or more", -1e-12)[0])]
Positive = Annotated[float, BeforeValidator(lambda value: _numbers(value, 1, "a positive number", 0)[0])]


class _Section(BaseModel, frozen=True, arbitrary_types_allowed=True):
    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, content: Any) -> dict[str, Any]:
        """Keys may be in any case, and one without a value counts as left out."""
        known = {field.alias or key: field for key, field in cls.model_fields.items()}
        if not isinstance(content, dict):
            raise ValueError(f"must hold keys and values ({', '.join(known)})")
        content = {str(key).lower(): value for key, value in content.items()}
        for key in sorted(content.keys() - known.keys()):
            close = difflib.get_close_matches(key, known, 1)
            advice = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
            raise ValueError(f"has no key {key}; {advice}")
        for key, field in known.items():
            if field.is_required() and content.get(key) is None:
                raise ValueError(f"needs {key}; data/recording.yaml shows every key")
        return {key: value for key, value in content.items() if value is not None}


class Bag(_Section, frozen=True):
    bag: File
    topic: Name


class BodySource(_Section, frozen=True):
    """A tracked body: a log, and a name where the log holds several."""

    file: File
    name: Name | None = Field(None, alias="body")
    shift: Seconds = 0.0  # Added to its times, to put it on the clock of the other logs.


class Mocap(_Section, frozen=True):
    file: File | None = None
    up: Annotated[str, one_of(*Z_UP_FROM)] = "z"
    clock_offset: float | Literal["auto"] | None = None
    max_gap: Positive | None = None

    @field_validator("clock_offset", mode="before")
    @classmethod
    def _offset(cls, value: Any) -> Any:
        if str(value).lower() == "auto":
            return "auto"
        return _numbers(value, 1, "a number of seconds, or auto")[0]


def _body(value: Any, info: Any) -> Any:
    """A bare name means that body of mocap.file."""
    if isinstance(value, dict):
        return value
    if info.context["mocap"].file is None:
        raise ValueError("needs mocap.file, or write body: {file: LOG}")
    return BodySource.model_construct(file=info.context["mocap"].file, name=_name(value))


class Mount(NamedTuple):
    matrix: np.ndarray  # body_from_camera, or world_from_camera without a body.
    clock_offset: float | None = None  # From a calibration.yaml, as is the next.
    origin: tuple[float, float, float] | None = None


def _mount(value: Any, info: Any) -> Mount:
    moving = info.data.get("body") is not None
    if value is None and moving:
        # The log is the camera's own pose, whose axes must not be turned.
        return Mount(z_up_from(info.context["mocap"].up))
    if not isinstance(value, str):
        return Mount(_pose(value, info))
    path = _file(value, info)
    if read_yaml(path).get("fixed") is moving:
        wanted = "a fixed camera: remove camera.body" if moving else "a moving camera: add camera.body"
        raise ValueError(f"names {path.name}, which calibrates {wanted}")
    return Mount(*read_mount(path))


class CameraEntry(_Section, frozen=True):
    calibration: File | None = None
    fov: Positive | None = None
    index: Annotated[int | None, one_of(*range(16))] = None
    rectified: bool | None = None
    body: Annotated[BodySource | None, BeforeValidator(_body)] = None
    pose: Annotated[Mount, PlainValidator(_mount), Field(default=None, validate_default=True)]

    @model_validator(mode="after")
    def _one_lens(self) -> "CameraEntry":
        if (self.calibration is None) == (self.fov is None):
            raise ValueError("needs calibration, or else fov; data/recording.yaml shows every key")
        return self

    def read(self, frames: Path | None = None, topic: str | None = None) -> Camera:
        if self.calibration is None:
            return FieldOfView.of(self.fov or 0)
        return read_camera(self.calibration, self.index, self.rectified, frames, topic)


class TargetEntry(_Section, frozen=True):
    name: Name = Field(alias="class")
    size: Annotated[np.ndarray, PlainValidator(lambda value: _numbers(value, 3, _SIZE, above=0))]
    body: Annotated[BodySource | None, BeforeValidator(_body)] = None
    # body_from_object, or world_from_object without a body.
    pose: Annotated[np.ndarray, PlainValidator(_pose), Field(default=None, validate_default=True)]
    symmetry: Annotated[int, one_of(*SYMMETRIES)] = 1
    motion: Annotated[str, one_of(*MOTIONS)] = "generic"
    error: Metres | None = None  # How far its logged position usually is from the true one.

    @property
    def object_class(self) -> ObjectClass:
        return ObjectClass(unicodedata.normalize("NFC", self.name).strip(), self.symmetry, self.motion)


def _frames(value: Any, info: ValidationInfo) -> Path | Bag:
    return Bag.model_validate(value, context=info.context) if isinstance(value, dict) else _file(value, info)


class Recording(_Section, frozen=True):
    frames: Annotated[Path | Bag, PlainValidator(_frames)]
    timestamps: File | None = None
    fps: Positive | None = None
    mocap: Mocap = Mocap()  # Before the camera and the targets, which need it.
    camera: CameraEntry
    targets: list[TargetEntry] = Field(max_length=MAX_TARGETS)
    split: Annotated[str | None, one_of("train", "val", "test")] = None

    @field_validator("mocap")
    @classmethod
    def _pass_on(cls, mocap: Mocap, info: Any) -> Mocap:
        info.context["mocap"] = mocap
        return mocap

    @property
    def source(self) -> tuple[Path, str | None]:
        """The frames' file or folder, and their topic if it is a bag."""
        return (self.frames.bag, self.frames.topic) if isinstance(self.frames, Bag) else (self.frames, None)

    @property
    def clock_offset(self) -> float | None:
        """None asks for it to be found from the images."""
        if isinstance(given := self.mocap.clock_offset, str):
            return None
        return (self.camera.pose.clock_offset or 0.0) if given is None else given

    @property
    def clock_source(self) -> str:
        if self.mocap.clock_offset is None:
            return "not given" if self.camera.pose.clock_offset is None else "from the calibration"
        return "found from the images" if self.clock_offset is None else "given"


def read_recording(path: Path) -> Recording:
    return validated(Recording, read_yaml(path), f"{path}: ", {"folder": path.parent, "mocap": Mocap()})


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


def _is_recording(file: Path, root: Path) -> bool:
    """Decided from the text, so that a recording with broken YAML is reported and not passed over."""
    hidden = any(part.startswith(".") for part in file.relative_to(root).parts)
    if hidden or file.suffix.lower() not in (".yaml", ".yml") or not file.is_file():
        return False
    with file.open("rb") as stream:
        text = stream.read(1 << 16).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").replace(b"\r", b"\n")
    return bool(_RECORDING_KEY.search(text)) and b"camera" in text.lower()
