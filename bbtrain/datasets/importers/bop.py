"""The format of the Benchmark for 6D Object Pose Estimation, in which lengths are millimetres."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bbtrain.datasets.importers.source import Source, SourceFrame, SourceSequence, posed_cuboids, split_named
from bbtrain.formats.frames import numbered_images
from bbtrain.formats.text_file import read_json
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.cuboid import ObjectClass, bounding_boxes
from bbtrain.runtime.geometry.rigid import invert, pose_from, quaternion_of, transform
from bbtrain.runtime.io.camera_info import checked_camera
from bbtrain.runtime.io.yaml_file import numbers_in

MILLIMETRE = 1e-3
NEAREST = 0.01
MAX_JSON_CHARACTERS = 256 << 20

log = logging.getLogger(__name__)


def open_bop(source: Path, min_visible: float) -> Source:
    """Open a dataset's root, one of its split folders, or one scene."""
    found = (sorted(source.glob(f"{depth}scene_camera.json")) for depth in ("", "*/", "*/*/"))
    scenes = [path.parent for path in next(filter(None, found), [])]
    if not (labelled := [scene for scene in scenes if (scene / "scene_gt.json").exists()]):
        raise InputError(
            f"{source} has no scene with scene_gt.json and scene_camera.json: give a BOP dataset"
        )
    if len(labelled) < len(scenes):
        log.warning("%d scenes have no scene_gt.json, and were left out", len(scenes) - len(labelled))
    models = _Models(labelled[0])
    return Source((_sequence(scene, models, min_visible) for scene in labelled), models.classes)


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
        self.boxes: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # Centre and sides, in metres.
        for key, model in read_json(self.path, MAX_JSON_CHARACTERS).items():
            try:
                self._add(int(key), model)
            except (KeyError, TypeError, ValueError, AttributeError) as error:
                raise InputError(f"{self.path}: model {key} is malformed ({error!r}): correct it") from None

    def _add(self, number: int, model: dict[str, Any]) -> None:
        low, sides = (
            MILLIMETRE
            * numbers_in([model[f"{key}_{axis}"] for axis in "xyz"], f"{self.path}: {key} of {number}", 3)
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


def _sequence(scene: Path, models: _Models, min_visible: float) -> SourceSequence:
    folder = next((scene / name for name in ("rgb", "gray") if (scene / name).is_dir()), None)
    if folder is None:
        raise InputError(f"{scene} has no rgb or gray folder: unpack its images")
    frames = list(_frames(scene, numbered_images(folder), models, min_visible))
    part, name = scene.absolute().parent.name, scene.absolute().name
    return SourceSequence(f"{part}_{name}", split_named(part) or "train", frames, alias=name)


def _frames(
    scene: Path, images: dict[int, Path], models: _Models, min_visible: float
) -> Iterator[SourceFrame]:
    truth, cameras = (
        read_json(scene / f"scene_{name}.json", MAX_JSON_CHARACTERS) for name in ("gt", "camera")
    )
    info_path = scene / "scene_gt_info.json"
    visibility = read_json(info_path, MAX_JSON_CHARACTERS) if info_path.exists() else None
    if visibility is None:
        log.warning("%s has no scene_gt_info.json, so hidden objects are labelled too", scene)
    keys = {int(key): key for key in truth if key.isdecimal()}
    if unlabelled := images.keys() - keys:
        log.warning("%s: %d images are not in scene_gt.json, and were left out", scene, len(unlabelled))
    for number in sorted(images.keys() & keys):
        key = keys[number]
        try:
            shares = (
                [entry["visib_fract"] for entry in visibility[key]] if visibility else [1.0] * len(truth[key])
            )
            yield _frame(images[number], cameras[key], truth[key], np.array(shares) >= min_visible, models)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"{scene}: the JSON files are malformed at image {key} ({error!r}): correct them"
            ) from None


def _pose(entry: dict[str, Any], direction: str) -> np.ndarray:
    rotation = np.reshape(entry[f"cam_R_{direction}"], (3, 3)).astype(float)
    position = MILLIMETRE * np.reshape(entry[f"cam_t_{direction}"], 3).astype(float)
    if not (abs(rotation @ rotation.T - np.eye(3)).max() < 0.1 and np.isfinite(position).all()):
        raise ValueError(f"cam_R_{direction} and cam_t_{direction} are no pose")
    return pose_from(position, quaternion_of(rotation))


def _frame(
    image: Path, view: dict[str, Any], objects: list[dict[str, Any]], visible: np.ndarray, models: _Models
) -> SourceFrame:
    camera = checked_camera(image, (None, None), np.array(view["cam_K"], dtype=float), "none", np.empty(0))
    poses, sides = np.empty((len(objects), 4, 4)), np.empty((len(objects), 3))
    numbers = [int(entry["obj_id"]) for entry in objects]
    for i, number in enumerate(numbers):
        if number not in models.boxes:
            raise InputError(
                f"{models.path} has no model {number}, which {image} shows: use this dataset's models"
            )
        centre, sides[i] = models.boxes[number]
        poses[i] = _pose(objects[i], "m2c")
        poses[i, :3, 3] = transform(poses[i], centre)
    labels, in_front = posed_cuboids(camera, poses, sides, NEAREST, classes=list(map(_class_name, numbers)))
    usable = in_front & visible
    ignored = labels[~usable & (poses[:, 2, 3] > 0)]
    world_from_camera = invert(_pose(view, "w2c")) if "cam_R_w2c" in view else None
    return SourceFrame(
        image,
        camera,
        labels[usable],
        bounding_boxes(ignored.corners),
        ignored.classes,
        None,
        world_from_camera,
    )
