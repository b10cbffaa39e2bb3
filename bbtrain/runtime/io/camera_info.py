"""ROS camera_info: as camera_calibration saves it, or as `rostopic echo` prints the message."""

import logging
from collections.abc import Callable
from dataclasses import replace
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
        ("", "pinhole", "perspective", "standard", "brownconrady", "opencv", "fullopencv", "opencvstandard"),
        "radtan",
    ),
    **dict.fromkeys(
        ("equidistant", "equi", "fisheye", "kannalabrandt", "kannalabrandt8", "kb4", "opencvfisheye"),
        "equidistant",
    ),
    "none": "none",
}
_LARGEST_TANGENTIAL = 0.01  # Real lenses rarely have more.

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


def as_published(camera: Camera, info: dict[Any, Any], source: object, rectified: bool) -> Camera:
    """The camera of the images that go with a camera_info, whose K and D are those of the whole sensor."""
    fields = {bare(key): value for key, value in info.items()}
    if rectified:
        camera = _rectified(camera, fields, source)
    elif _seems_fisheye(camera, bare(fields.get("distortionmodel") or "")):
        log.warning(
            "%s is read as k1 k2 p1 p2, but looks like a fisheye: set `distortion_model: equidistant` "
            "if it is one, or else `radtan`",
            source,
        )
    if camera.width is None:
        return camera
    roi = (
        {bare(key): value for key, value in given.items()}
        if isinstance(given := fields.get("roi"), dict)
        else {}
    )
    window = [roi.get(key) or 0 for key in ("xoffset", "yoffset", "width", "height")]
    left, top, width, height = map(int, numbers_in(window, f"{source}: roi", 4))
    if left + width > camera.size[0] or top + height > camera.size[1]:
        log.warning(
            "%s: the roi reaches beyond the image, so is not used; give the whole sensor's size", source
        )
    elif width > 0 and height > 0:
        camera = replace(camera, width=width, height=height, cx=camera.cx - left, cy=camera.cy - top)
    binning = numbers_in([fields.get(f"binning{axis}") or 1 for axis in "xy"], f"{source}: binning", 2)
    binned = np.maximum(camera.size // binning.clip(min=1), 1).astype(int).tolist()
    return camera.resized(*binned) if binning.max() > 1 else camera


def _rectified(camera: Camera, fields: dict[str, Any], source: object) -> Camera:
    given = next((fields[key] for key in ("projectionmatrix", "projection", "p") if key in fields), None)
    if given is not None and (matrix := matrix_values(given, f"{source}: projection_matrix", 12)).any():
        size = (camera.width, camera.height)
        return checked_camera(source, size, matrix.reshape(3, 4)[:, :3], "none", np.empty(0))
    if any(camera.distortion):
        log.warning(
            "%s has no projection_matrix for rectified frames, so its distortion is applied: add one, "
            "or set rectified to false if it was calibrated on such frames",
            source,
        )
    return camera


def _seems_fisheye(camera: Camera, model: str) -> bool:
    """Drivers publish a fisheye's k1 to k4 as plumb_bob, which makes two of them tangential."""
    terms = camera.distortion
    if model not in ("", "plumbbob") or camera.model != "radtan" or not any(terms) or any(terms[4:]):
        return False
    tangential, reach = max(map(abs, terms[2:4])), camera.cx / camera.fx
    if reach > 1.25 and terms[0] > -0.1:  # Over 100 degrees wide, and yet no barrel.
        return True
    # A poor calibration of a narrow lens has large tangential terms too.
    return tangential > _LARGEST_TANGENTIAL * (1 if reach > 0.8 or (not model and len(terms) == 4) else 5)


def read_camera_info(path: Path, rectified: bool = False) -> Camera:
    info = read_utf8_yaml(path)
    return as_published(camera_from_info(info, path), info, path, rectified)


def chosen_camera(path: str | None, fov: float | None, read: Callable[[Path], Camera]) -> Camera:
    """From the keys camera= and fov=."""
    if path is not None and fov is None:
        return read(Path(path))
    if path is None and fov is not None:
        return FieldOfView.of(fov)
    raise InputError("Give either camera=, a calibration, or fov=, the horizontal field of view in degrees.")
