"""Camera calibrations of every supported kind, recognised by their content."""

import logging
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from bbtrain.formats.bags import is_bag, read_bag_cameras
from bbtrain.formats.text_file import open_text, parse_json, parse_xml, read_text, read_yaml, write_yaml
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.io.camera_info import LENS_MODELS, as_published, checked_camera, matrix_values
from bbtrain.runtime.io.camera_path import Mount, mount_from
from bbtrain.runtime.io.cells import bare
from bbtrain.runtime.io.yaml_file import MAX_CHARACTERS, MAX_DEPTH, numbers_in, parse_yaml

# Programs that use OpenCV's FileStorage each choose their own keys. These are bare, and the best come first.
_MATRIX = (
    "cameramatrix", "intrinsicmatrix", "intrinsicsmatrix", "cammatrix", "cameramat", "kmatrix", "camk",
    "cameraintrinsics", "intrinsics", "intrinsic", "mtx", "k", "cm", "m",
)  # fmt: skip
_DISTORTION = (
    "distortioncoefficients", "distortioncoeffs", "distcoeffs", "distcoeff", "distcoefs", "distcoef",
    "distortioncoefs", "distcoefficients", "distortionparameters", "distortionmatrix", "distmatrix",
    "distortion", "dist", "kc", "d",
)  # fmt: skip
_WIDTH = ("imagewidth", "width", "imgwidth", "camerawidth", "framewidth", "w", "cols")
_HEIGHT = ("imageheight", "height", "imgheight", "cameraheight", "frameheight", "h", "rows")
_SIZE = ("resolution", "imagesize", "cameraresolution", "imgsize", "framesize", "imagedimension", "size")
_MODEL = ("distortionmodel", "distmodel", "distortiontype", "modeltype", "cameratype")
_PINHOLES = ("pinhole", "perspective", "fisheye", "opencv")
_SIDES = ("", "0", "1", "2", "3", "l", "r", "left", "right")  # As in M1 and D1, or left_K and left_D.
_SINGLE_COEFFICIENTS = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
# RealSense's image_rect_raw is rectified in the camera, and any calibration of it is of those frames.
_RECTIFIED = re.compile(r"(?<![a-z])rect(ified)?(?![a-z]|_raw)", re.IGNORECASE)
_KNOWN = "ROS camera_info, Kalibr, EuRoC, Gyroflow or OpenCV FileStorage"

Fields = dict[str, Any]

log = logging.getLogger(__name__)


def looks_like_calibration(path: Path) -> bool:
    """Whether a text file is YAML, JSON or XML rather than a table."""
    with open_text(path) as file:
        start = file.read(1 << 14)
    lines = [
        line for line in start.splitlines() if line.strip() and not line.lstrip().startswith(("#", "```"))
    ]
    keyed = [line for line in lines if re.match(r"\s*[\w.\"' -]+\s?:(\s|$)", line)]
    opening = "".join(lines[:1]).lstrip().startswith(("%YAML", "<", "{", "---", "[image]"))
    return opening or len(keyed) > 0.2 * len(lines)


def read_cameras(path: Path, rectified: bool = False, topic: str | None = None) -> list[Camera]:
    """Of a bag's cameras, only the one beside the image `topic`, if that can be told."""
    path = Path(path)
    if is_bag(path):
        by_topic = read_bag_cameras(path, rectified)
        shared = [len(os.path.commonpath([f"/{name}", f"/{topic or ''}"])) for name in by_topic]
        cameras = [
            camera for camera, length in zip(by_topic.values(), shared, strict=True) if length == max(shared)
        ]
    else:
        try:
            found = list(_cameras_in(_parse(path), {}, path, depth=0))
        except RecursionError:
            raise InputError(f"{path} is over the limit of {MAX_DEPTH} levels: check the name") from None
        cameras = [as_published(camera, fields, path, rectified) for camera, fields in found]
    if not cameras:
        raise InputError(f"{path} holds no camera matrix: give a calibration as {_KNOWN}")
    return cameras


def read_camera(
    path: Path,
    index: int | None = None,
    rectified: bool | None = None,
    frames: Path | None = None,
    topic: str | None = None,
) -> Camera:
    """The camera of these frames. Unless `rectified` says, their topic's name tells whether they are."""
    is_rectified = bool(_RECTIFIED.search(topic or "")) if rectified is None else rectified
    cameras = read_cameras(path, is_rectified, topic if index is None else None)
    if index is None and len(cameras) > 1:
        log.warning(
            "%s holds %d cameras and the first is used; `bbtrain inspect out=` splits it", path, len(cameras)
        )
    index = index or 0
    if not 0 <= index < len(cameras):
        raise InputError(f"{path} has no camera {index}: its cameras are 0 to {len(cameras) - 1}")
    named_so = frames and not topic and _RECTIFIED.search(frames.name)
    if rectified is None and named_so and any(cameras[index].distortion):
        log.warning(
            "%s may be rectified, but %s has distortion: set rectified to true or false", frames, path
        )
    return cameras[index]


def read_mount(path: Path) -> Mount:
    return mount_from(read_yaml(path), path)


def write_camera_info(path: Path, camera: Camera) -> None:
    def matrix(values: Any) -> dict[str, Any]:
        rows, columns = np.shape(values)
        return {"rows": rows, "cols": columns, "data": np.ravel(values).astype(float).tolist()}

    if camera.model == "equidistant":
        model, count = "equidistant", 4
    elif len(camera.distortion) > 5:
        model, count = "rational_polynomial", max(8, len(camera.distortion))
    else:
        model, count = "plumb_bob", 5
    size = {} if camera.width is None else {"image_width": camera.width, "image_height": camera.height}
    info = {
        **size,
        "camera_name": "camera",
        "camera_matrix": matrix(camera.matrix),
        "distortion_model": model,
        "distortion_coefficients": matrix([[*camera.distortion, *[0.0] * count][:count]]),
        "rectification_matrix": matrix(np.eye(3)),
        "projection_matrix": matrix(np.column_stack([camera.matrix, np.zeros(3)])),
    }
    write_yaml(path, info)


def _parse(path: Path) -> dict[Any, Any]:
    text = read_text(path, MAX_CHARACTERS)
    content = re.sub(r"(?m)^(```|[ \t]*//).*", "", text).strip()
    if content.startswith("<"):
        return _parse_xml(content, path)
    if re.match(r'\{\s*"', content):
        # OpenCV writes numbers such as `1.`
        return parse_json(re.sub(r"(?<=\d)\.(?=[\s,\]])", "", content), path)
    if re.search(r"(?m)^\[image\]", content):
        return _parse_ost(content)
    # Older OpenCV writes `key:value`.
    return parse_yaml(re.sub(r"(?m)^(\s*[\w.]+):(?=[\d\[\"!-])", r"\1: ", text), path)


def _parse_xml(text: str, path: Path) -> dict[str, Any]:
    def value(element: ElementTree.Element) -> Any:
        if not len(element):
            return (element.text or "").strip().strip('"') or None
        if all(child.tag == "_" for child in element):
            return [value(child) for child in element]
        return {child.tag: value(child) for child in element}

    return {"root": value(parse_xml(text, path))}


def _parse_ost(text: str) -> dict[str, Any]:
    """The ost.txt of ROS's camera_calibration: each name on a line of its own, above its numbers."""
    return {
        str(index): dict(re.findall(r"(?m)^([a-z][a-z ]*)\n+((?:[-\d].*\n?)+)", part))
        for index, part in enumerate(text.split("[image]")[1:])
    }


def _first(fields: Fields, names: tuple[str, ...], side: str = "") -> Any:
    keys = (key for name in names for key in (name + side, side + name))
    return next((fields[key] for key in keys if fields.get(key) is not None), None)


def _cameras_in(node: Any, outer: Fields, path: Path, depth: int) -> Iterator[tuple[Camera, Fields]]:
    """The cameras of this mapping, or else those nested in it, which may share its image size.

    Each comes with the fields that describe it.
    """
    if isinstance(node, dict):
        # ORB-SLAM writes Camera.fx, and VINS puts fx under projection_parameters.
        fields = {bare(re.sub(r"^Camera1?\.", "", str(key))): value for key, value in node.items()}
        if isinstance(fields.get("fisheyeparams"), dict):
            fields = _gyroflow(fields, path)
        for group in ("projectionparameters", "distortionparameters", *_MATRIX, *_DISTORTION):
            if isinstance(inner := fields.get(group), dict) and {"fx", "mu", "k1", "k2"} & set(inner):
                fields |= {bare(key): value for key, value in fields.pop(group).items()}
        shared = outer | {key: fields[key] for key in (*_WIDTH[:-2], *_HEIGHT[:-2], *_SIZE) if key in fields}
        found = [camera for side in _SIDES if (camera := _camera(shared | fields, side, path))]
        yield from ((camera, fields | {"distortionmodel": _model(fields)}) for camera in found)
        children = [] if found else list(node.values())
    else:
        children, shared = node if isinstance(node, list) else [], outer
    for child in children:
        if isinstance(child, dict | list) and depth < MAX_DEPTH:
            yield from _cameras_in(child, shared, path, depth + 1)


def _gyroflow(profile: Fields, path: Path) -> Fields:
    """A lens profile is a fisheye's unless it names another model."""
    stretches = [profile.get(f"input{way}stretch") or 1 for way in ("horizontal", "vertical")]
    if profile.get("digitallens") or (numbers_in(stretches, f"{path}: the stretch", 2) != 1).any():
        raise InputError(
            f"{path} is for stretched frames, as in SuperView: film and calibrate in a plain mode"
        )
    size = profile.get("calibdimension")
    fields = {
        bare(key): value
        for key, value in (profile["fisheyeparams"] | (size if isinstance(size, dict) else {})).items()
    }
    return fields | {"distortionmodel": profile.get("distortionmodel") or "fisheye"}


def _matrix(fields: Fields, side: str, path: Path) -> np.ndarray | None:
    value = _first(fields, _MATRIX, side)
    if isinstance(value, dict) and "data" not in map(bare, value):
        return None
    if isinstance(value, dict | list) or (isinstance(value, str) and len(value.split()) > 1):
        numbers = matrix_values(value, f"{path}: the camera matrix")
    elif not side and (
        keys := [k for k in (("fx", "fy", "cx", "cy"), ("mu", "mv", "u0", "v0")) if k[0] in fields]
    ):
        numbers = numbers_in([fields.get(key) for key in keys[0]], f"{path}: {', '.join(keys[0])}", 4)
    else:
        return None
    lens = fields.get("cameramodel")
    if lens is not None and not any(name in bare(lens) for name in _PINHOLES) and len(numbers) != 9:
        raise InputError(f"{path}: the camera model {lens} is not supported: calibrate as a pinhole camera")
    if len(numbers) == 4:
        fx, fy, cx, cy = numbers
        return np.array([fx, 0, cx, 0, fy, cy, 0, 0, 1])
    if len(numbers) != 9:
        raise InputError(f"{path}: the camera matrix has {len(numbers)} numbers: give 9, or fx, fy, cx, cy")
    by_columns = not numbers[[2, 5]].any() and numbers[[6, 7]].all()  # As MATLAB and Open3D store it.
    return numbers.reshape(3, 3).T if by_columns else numbers


def _model(fields: Fields) -> str:
    flag = _first(fields, ("fisheyemodel", "isfisheye", "usefisheye", "calibrateusefisheyemodel"))
    # To VINS, `fisheye: 1` is a mask.
    if str(flag).lower() in ("1", "true") or fields.get("fisheye") is True:
        return "equidistant"
    vague = [
        name for key in ("model", "type", "cameramodel") if bare(name := fields.get(key) or "") in LENS_MODELS
    ]
    return str(_first(fields, _MODEL) or next(filter(None, vague), ""))


def _distortion(fields: Fields, side: str, model: str, path: Path) -> np.ndarray:
    if (value := _first(fields, _DISTORTION, side)) is not None:
        return matrix_values(value, f"{path}: the distortion coefficients")
    names: tuple[str, ...] = _SINGLE_COEFFICIENTS
    if LENS_MODELS.get(bare(model)) == "equidistant":
        names = ("k2", "k3", "k4", "k5") if "mu" in fields else ("k1", "k2", "k3", "k4")
    if given := [i for i, name in enumerate(names) if name in fields and "k2" in fields and not side]:
        return numbers_in(
            [fields.get(name, 0) for name in names[: given[-1] + 1]], f"{path}: k1 and the rest"
        )
    unread = [key for key in fields if re.search("dist(?!ance)|coef", key) and bare(fields[key]) != "none"]
    if unread and not side:
        raise InputError(
            f"{path} speaks of distortion ({unread[0]}) but has no distortion_coefficients: add them"
        )
    return np.empty(0)


def _camera(fields: Fields, side: str, path: Path) -> Camera | None:
    if (matrix := _matrix(fields, side, path)) is None:
        return None
    size = tuple(_first(fields, names, side) or _first(fields, names) for names in (_WIDTH, _HEIGHT))
    both = _first(fields, _SIZE, side) or _first(fields, _SIZE)
    if size == (None, None) and isinstance(both, dict) and "width" in both:
        size = (both["width"], both.get("height"))
    elif size == (None, None) and (isinstance(both, list | dict) or len(str(both).split()) == 2):
        size = tuple(matrix_values(both, f"{path}: the image size", 2))
    model = _model(fields)
    return checked_camera(path, size, matrix, model, _distortion(fields, side, model, path))
