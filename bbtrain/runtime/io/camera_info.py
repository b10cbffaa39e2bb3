"""ROS camera_info: as camera_calibration saves it, or as `rostopic echo` prints the message."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..errors import InputError
from ..geometry.camera import MOST_COEFFICIENTS, Camera, FieldOfView
from .cells import bare
from .yaml_file import numbers_in, read_utf8_yaml

LENS_MODELS: dict[str, Literal["none", "radtan", "equidistant"]] = {
    **dict.fromkeys(("plumbbob", "rationalpolynomial", "radtan", "radtan8", "radialtangential"), "radtan"),
    **dict.fromkeys(
        ("", "pinhole", "perspective", "standard", "brownconrady", "opencv", "fullopencv"), "radtan"
    ),
    **dict.fromkeys(
        ("equidistant", "equi", "fisheye", "kannalabrandt", "kannalabrandt8", "kb4"), "equidistant"
    ),
    "none": "none",
}

log = logging.getLogger(__name__)


def matrix_values(value: Any, what: str, count: int | None = None) -> np.ndarray:
    """The entries of a matrix given as lists or as {rows, cols, data}."""
    if isinstance(value, dict):
        value = {bare(key): entry for key, entry in value.items()}.get("data")
    return numbers_in(value, what, count)


def checked_camera(
    source: object, size: tuple[Any, ...], matrix: np.ndarray, model: object, distortion: np.ndarray
) -> Camera:
    """A camera from a file's values, refused if it is one that `Camera` cannot stand for."""
    (fx, skew, cx), (_, fy, cy), last_row = matrix.reshape(3, 3).tolist()
    if not np.allclose(last_row, [0, 0, 1]) or min(fx, fy) <= 0:
        raise InputError(
            f"{source}: the camera matrix must be [fx 0 cx, 0 fy cy, 0 0 1]: is it calibrated, and by rows?"
        )
    if (shift := abs(skew * cy / fy)) > 0.5:
        log.warning(
            "%s: the skew is not used, which moves the edges by %.1f px; calibrate without it", source, shift
        )
    lens = LENS_MODELS.get(bare(model or ""))
    if lens is None:
        raise InputError(
            f"{source}: the lens model {model} is not supported: calibrate as radtan or equidistant"
        )
    most = MOST_COEFFICIENTS[lens]
    if distortion[most:].any():
        raise InputError(
            f"{source}: {lens} takes up to {most} distortion coefficients: calibrate without the others"
        )
    if lens == "radtan" and not len(distortion):
        lens = "none"
    count = next(n for n in (4, 5, 8, 12) if n >= min(len(distortion), most)) if lens != "none" else 0
    coefficients = tuple([*distortion.tolist(), *[0.0] * 8][:count])
    width, height = (
        None if side is None else numbers_in(side, f"{source}: the image size", 1)[0] for side in size
    )
    if not width and not height:
        return Camera(None, None, fx, fy, cx, cy, lens, coefficients)
    if not width or not height or min(width, height) < 1 or width % 1 or height % 1:
        raise InputError(f"{source}: the image's width and height must both be whole numbers above zero")
    return Camera(int(width), int(height), fx, fy, cx, cy, lens, coefficients)


def camera_from_info(info: dict[Any, Any], source: object) -> Camera:
    fields = {bare(key): value for key, value in info.items()}

    def either(saved: str, message: str) -> Any:
        return fields.get(saved, fields.get(message))

    if either("cameramatrix", "k") is None:
        raise InputError(f"{source} has no camera_matrix: give a ROS camera_info file")
    distortion = either("distortioncoefficients", "d")
    if distortion is None and bare(fields.get("distortionmodel") or "none") != "none":
        raise InputError(f"{source} names a distortion_model but has no distortion_coefficients: add them")
    return checked_camera(
        source,
        (either("imagewidth", "width"), either("imageheight", "height")),
        matrix_values(either("cameramatrix", "k"), f"{source}: camera_matrix", 9),
        fields.get("distortionmodel"),
        matrix_values([] if distortion is None else distortion, f"{source}: distortion_coefficients"),
    )


def read_camera_info(path: Path) -> Camera:
    return camera_from_info(read_utf8_yaml(path), path)


def chosen_camera(path: str | None, fov: float | None, read: Callable[[Path], Camera]) -> Camera:
    """From the keys camera= and fov=."""
    if path is not None and fov is None:
        return read(Path(path))
    if path is None and fov is not None:
        return FieldOfView.of(fov)
    raise InputError("Give either camera=, a calibration, or fov=, the horizontal field of view in degrees.")
