"""Keys that several verbs share."""

from dataclasses import dataclass
from typing import Any, Literal

from bbtrain.settings import groups
from bbtrain.settings.keys import REQUIRED, group, key, path

MAX_SEED = 2**32 - 1
Sizes = float | dict[str, float] | None
Device = Literal["auto", "cpu", "cuda", "tensorrt", "migraphx", "rocm", "directml"]


@dataclass(kw_only=True)
class Output:
    out: str = path(REQUIRED, "the folder to write")


@dataclass(kw_only=True)
class PoseLog:
    body: str | None = key(None, "which body of the log, if it has several")
    up: Literal["z", "y", "-z"] = key("z", "the log's vertical axis")


@dataclass(kw_only=True)
class CameraPose(PoseLog):
    poses: str | None = path(None, "a pose log of the camera, or of its body; without it the camera is still")
    clock_offset: float | None = key(None, "log time minus frame time, in seconds; else the mount's, or 0")
    mount: str | None = path(None, "a calibration.yaml: body_from_camera, or else world_from_camera")


@dataclass(kw_only=True)
class Lens:
    camera: str | None = path(None, "the camera's calibration")
    fov: float | None = key(None, "or its horizontal field of view, in degrees", ge=0)
    rectified: bool | None = key(None, "true if the frames are rectified, so that camera_info's P applies")


@dataclass(kw_only=True)
class TableLens(Lens):
    resolution: list[int] | None = key(
        None, "with fov=, the frames' [width,height] if the table has no poses"
    )


@dataclass(kw_only=True)
class FrameTimes:
    timestamps: str | None = path(None, "a list of the frames' times")
    fps: float | None = key(None, "or their steady rate", ge=0)


@dataclass(kw_only=True)
class Prediction:
    min_score: float | None = key(None, "the score that a detection needs; by default the model's", ge=0)
    image_size: int | None = key(None, "the finder's longest side; raise it for small objects", ge=0)
    device: Device = key("auto", "auto takes a GPU if there is one; those after cuda need a bundle")
    int8: bool = key(True, "false to run a bundle's networks in float32 on a CPU too")


@dataclass(kw_only=True)
class EstimatorChoice:
    estimator: dict[str, Any] = group(
        "size_bank", "the filter", size_bank=groups.Estimator, custom=groups.CustomEstimator
    )


@dataclass(kw_only=True)
class Smooth:
    smooth: bool = key(False, "give every row the size that its whole track showed; rows then use the future")


@dataclass(kw_only=True)
class SizeSpread:
    size_spread: float | None = key(
        None, "the standard deviation of the length's logarithm; the model's own, or 0.7 for a guess", ge=0
    )
