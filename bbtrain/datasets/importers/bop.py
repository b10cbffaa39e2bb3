"""The format of the Benchmark for 6D Object Pose Estimation, in which lengths are millimetres."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bbtrain.datasets.importers.source import Source, SourceFrame, SourceSequence, posed_cuboids, split_named
from bbtrain.formats.frames import numbered_images
from bbtrain.formats.text_file import read_json
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.cuboid import ObjectClass, bounding_boxes
from bbtrain.runtime.geometry.rigid import invert, pose_from, quaternion_of, transform
from bbtrain.runtime.io.camera_info import checked_camera
from bbtrain.runtime.io.yaml_file import numbers_in

UNITS = {"mm": 1e-3, "m": 1.0}
NEAREST = 0.01
MAX_JSON_CHARACTERS = 256 << 20
_SMALLEST_MODEL, _LARGEST_MODEL = 8.0, 100.0  # Diagonals: in millimetres, and in metres.
_USUAL_ANGLE = 0.1  # Radians that an object spans, give or take a factor of thirty.
_MALFORMED = (KeyError, TypeError, ValueError, AttributeError)

log = logging.getLogger(__name__)


class _Scene(NamedTuple):
    folder: Path
    suffix: str  # Such as _cam1, where each sensor has files of its own.

    def file(self, name: str) -> Path:
        return self.folder / f"scene_{name}{self.suffix}.json"

    def read(self, name: str) -> dict[str, Any]:
        return read_json(self.file(name), MAX_JSON_CHARACTERS)


def open_bop(source: Path, min_visible: float, unit: str | None = None) -> Source:
    """Open a dataset's root, one of its split folders, or one scene. `unit` is that of all its lengths."""
    found = (sorted(source.glob(f"{depth}scene_camera*.json")) for depth in ("", "*/", "*/*/"))
    scenes = [
        _Scene(path.parent, path.stem.removeprefix("scene_camera")) for path in next(filter(None, found), [])
    ]
    if not (labelled := [scene for scene in scenes if scene.file("gt").exists()]):
        raise InputError(
            f"{source} has no scene with scene_gt.json and scene_camera.json: give a BOP dataset"
        )
    if len(labelled) < len(scenes):
        log.warning("%d scenes have no scene_gt.json, and were left out", len(scenes) - len(labelled))
    models = _Models(labelled[0].folder)
    own, poses = (unit, unit) if unit else _units(labelled, models)
    if not unit and "m" in (own, poses):
        log.warning(
            "%s: BOP has millimetres, but by their sizes the models are read in %s and the poses in %s; "
            "if that is wrong, give unit=mm or unit=m",
            *(source, own, poses),
        )
    models.unit, models.pose_unit = UNITS[own], UNITS[poses]
    return Source((_sequence(scene, models, min_visible) for scene in labelled), models.classes)


def _units(scenes: list[_Scene], models: "_Models") -> tuple[str, str]:
    """Of the models and of the poses. An object's box shows their ratio, and its size the rest."""
    if not (objects := list(islice((each for scene in scenes for each in _sizes(scene, models)), 100))):
        return "mm", "mm"
    diagonal, too_far = np.median(objects, axis=0)
    if too_far > 1000**0.5 and diagonal < _LARGEST_MODEL:
        return "m", "mm"
    if diagonal < _SMALLEST_MODEL:
        return "m", "m"
    return "mm", "m" if too_far < 1000**-0.5 else "mm"


def _sizes(scene: _Scene, models: "_Models") -> Iterator[tuple[float, float]]:
    """Each object's diagonal as written, and its distance over the one at which it seems to be."""
    cameras, info = scene.read("camera"), scene.read("gt_info") if scene.file("gt_info").exists() else {}
    with suppress(*_MALFORMED, IndexError, ZeroDivisionError):  # Reading the frames says what is wrong.
        for key, objects in scene.read("gt").items():
            for entry, box in zip(objects, _boxes(info.get(key, [{}] * len(objects))), strict=True):
                diagonal = float(np.linalg.norm(models.boxes[int(entry["obj_id"])][1]))
                angle = float(np.linalg.norm(box[2:] - box[:2])) / float(np.ravel(cameras[key]["cam_K"])[0])
                distance = float(np.linalg.norm(entry["cam_t_m2c"]))
                yield diagonal, distance * (angle if angle > 0 else _USUAL_ANGLE) / diagonal


def _boxes(info: list[dict[str, Any]]) -> np.ndarray:
    """The bounds [n, 4] of the objects' silhouettes; NaN where they are not given."""
    boxes = np.array([entry.get("bbox_obj", [0] * 4) for entry in info], dtype=float).reshape(len(info), 4)
    corners = np.hstack([boxes[:, :2], boxes[:, :2] + boxes[:, 2:]])
    return np.where((boxes[:, 2:] > 0).all(axis=1, keepdims=True), corners, np.nan)


def _class_name(number: int) -> str:
    return f"obj_{number:06d}"


class _Models:
    def __init__(self, scene: Path) -> None:
        roots = [*scene.absolute().parents[:3], *scene.resolve().parents[:3]]
        paths = [path for root in roots for path in sorted(root.glob("models*/models_info.json"))]
        if not paths:
            raise InputError(
                f"there is no models/models_info.json above {scene}: unpack the models beside the splits"
            )
        self.path = paths[0]
        self.classes: dict[str, ObjectClass] = {}
        self.boxes: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # Centre and sides, as written.
        self.unit = self.pose_unit = UNITS["mm"]
        for key, model in read_json(self.path, MAX_JSON_CHARACTERS).items():
            try:
                self._add(int(key), model)
            except _MALFORMED as error:
                raise InputError(f"{self.path}: model {key} is malformed ({error!r}): correct it") from None

    def _add(self, number: int, model: dict[str, Any]) -> None:
        low, sides = (
            numbers_in([model[f"{key}_{axis}"] for axis in "xyz"], f"{self.path}: {key} of {number}", 3)
            for key in ("min", "size")
        )
        if (sides <= 0).any():
            raise ValueError("a size is not above zero")
        self.boxes[number] = low + sides / 2, sides
        name = _class_name(number)
        self.classes[name] = ObjectClass(name, _symmetry(model, name))


def _symmetry(model: dict[str, Any], name: str) -> int:
    """Equal views per turn about z. A body of revolution gets four, which is all that its cuboid has."""
    turns = np.reshape(model.get("symmetries_discrete", []), (-1, 4, 4))
    axes = np.reshape([entry["axis"] for entry in model.get("symmetries_continuous", [])], (-1, 3))
    upright_turns, upright_axes = turns[:, 2, 2] > 0.99, abs(axes[:, 2]) > 0.99
    if not (upright_turns.all() and upright_axes.all()):
        log.warning("%s has a symmetry about another axis than z, which is not used", name)
    cosines = turns[upright_turns, 0, 0]
    if upright_axes.any() or (abs(cosines) < 0.1).any():
        return 4
    return 2 if (cosines < -0.99).any() else 1


def _sequence(scene: _Scene, models: _Models, min_visible: float) -> SourceSequence:
    names = [f"rgb{scene.suffix}", f"gray{scene.suffix}", scene.suffix[1:] or "rgb"]
    folder = next((scene.folder / name for name in names if (scene.folder / name).is_dir()), None)
    if folder is None:
        raise InputError(f"{scene.folder} has no {names[0]} or {names[1]} folder: unpack its images")
    frames = list(_frames(scene, numbered_images(folder), models, min_visible))
    part, name = scene.folder.absolute().parent.name, scene.folder.absolute().name
    return SourceSequence(f"{part}_{name}{scene.suffix}", split_named(part) or "train", frames, alias=name)


def _frames(
    scene: _Scene, images: dict[int, Path], models: _Models, min_visible: float
) -> Iterator[SourceFrame]:
    truth, cameras = scene.read("gt"), scene.read("camera")
    info = scene.read("gt_info") if scene.file("gt_info").exists() else None
    if info is None:
        log.warning("%s has no scene_gt_info.json, so hidden objects are labelled too", scene.folder)
    keys = {int(key): key for key in truth if key.isdecimal()}
    if unlabelled := images.keys() - keys:
        log.warning(
            "%s: %d images are not in scene_gt.json, and were left out", scene.folder, len(unlabelled)
        )
    for number in sorted(images.keys() & keys):
        key = keys[number]
        try:
            own = info[key] if info else [{"visib_fract": 1.0}] * len(truth[key])
            visible = np.array([entry["visib_fract"] for entry in own], dtype=float) >= min_visible
            yield _frame(images[number], cameras[key], truth[key], visible, _boxes(own), models)
        except (*_MALFORMED, IndexError) as error:
            raise InputError(
                f"{scene.folder}: the JSON files are malformed at image {key} ({error!r}): correct them"
            ) from None


def _pose(entry: dict[str, Any], direction: str, unit: float) -> np.ndarray:
    rotation = np.reshape(entry[f"cam_R_{direction}"], (3, 3)).astype(float)
    position = unit * np.reshape(entry[f"cam_t_{direction}"], 3).astype(float)
    if not (abs(rotation @ rotation.T - np.eye(3)).max() < 0.1 and np.isfinite(position).all()):
        raise ValueError(f"cam_R_{direction} and cam_t_{direction} are no pose")
    return pose_from(position, quaternion_of(rotation))


def _frame(
    image: Path,
    view: dict[str, Any],
    objects: list[dict[str, Any]],
    visible: np.ndarray,
    boxes: np.ndarray,
    models: _Models,
) -> SourceFrame:
    camera = checked_camera(image, (None, None), np.array(view["cam_K"], dtype=float), "none", np.empty(0))
    poses, sides = np.empty((len(objects), 4, 4)), np.empty((len(objects), 3))
    numbers = [int(entry["obj_id"]) for entry in objects]
    for i, number in enumerate(numbers):
        if number not in models.boxes:
            raise InputError(
                f"{models.path} has no model {number}, which {image} shows: use this dataset's models"
            )
        centre, sides[i] = models.unit * np.array(models.boxes[number])
        poses[i] = _pose(objects[i], "m2c", models.pose_unit)
        poses[i, :3, 3] = transform(poses[i], centre)
    labels, in_front = posed_cuboids(camera, poses, sides, NEAREST, classes=list(map(_class_name, numbers)))
    usable = in_front & visible
    ignored = labels[~usable & (poses[:, 2, 3] > 0)]
    world_from_camera = invert(_pose(view, "w2c", models.pose_unit)) if "cam_R_w2c" in view else None
    return SourceFrame(
        image,
        camera,
        labels[usable],
        bounding_boxes(ignored.corners),
        ignored.classes,
        None,
        world_from_camera,
        label_boxes=boxes[usable],
    )
