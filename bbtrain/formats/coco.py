"""COCO JSON: images, each with its boxes and its cuboids' keypoints."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.cuboid import bounding_boxes
from bbtrain.runtime.io.table import MAX_TEXT

MAX_CHARACTERS = 512 << 20
EDGE = 0.5  # COCO measures from the image's edge, and we from the middle of the first pixel.
CORNER_NAMES = [
    f"{x}_{y}_{z}" for x in ("rear", "front") for y in ("right", "left") for z in ("bottom", "top")
]


class CocoObject(NamedTuple):
    name: str
    box: np.ndarray  # [4] left, top, right, bottom
    corners: np.ndarray  # [8, 2] NaN where not labelled
    crowd: bool


@dataclass
class CocoImage:
    name: str
    size: tuple[int, int]  # Zeros where it is not given.
    objects: list[CocoObject] = field(default_factory=list)


class Coco:
    """Keypoint k is corner `corner_order[k]`, unless the category names its keypoints as we do."""

    def __init__(self, data: dict[str, Any], path: Path, corner_order: Sequence[int] = range(8)) -> None:
        self.path = path
        self.images: dict[str, CocoImage] = {}  # These three are by id.
        self.classes: dict[str, str] = {}
        self._keypoint_of_corner: dict[str, list[int]] = {}
        self._unnamed_order = np.argsort(corner_order).tolist()
        self._read(data, "images", self._add_image)
        self._read(data, "categories", self._add_category)
        self._read(data, "annotations", self._add_annotation)

    def _read(self, data: dict[str, Any], key: str, add: Callable[[dict[str, Any]], None]) -> None:
        if not isinstance(data.get(key), list):
            raise InputError(f"{self.path} has no list of {key}: export the annotations as COCO JSON")
        for number, entry in enumerate(data[key], start=1):
            try:
                if not isinstance(entry, dict):
                    raise InputError("it is no JSON object: remove it")
                add(entry)
            except (KeyError, InputError) as error:
                problem = f"it has no {error}: add it" if isinstance(error, KeyError) else error
                raise InputError(f"{self.path}, entry {number} of {key}: {problem}") from None

    def _add_image(self, entry: dict[str, Any]) -> None:
        size = _numbers([entry.get("width") or 0, entry.get("height") or 0], "width and height", 2)
        image = CocoImage(str(entry["file_name"]), (int(size[0]), int(size[1])))
        self.images[_new_id(entry, self.images)] = image

    def _add_category(self, entry: dict[str, Any]) -> None:
        given = "" if entry["name"] is None else str(entry["name"])
        name = " ".join(unicodedata.normalize("NFC", given).split())
        if not 0 < len(name) <= MAX_TEXT or {"Cc", "Cs"} & set(map(unicodedata.category, name)):
            raise InputError(
                f"the name must be 1 to {MAX_TEXT} characters, without control codes: correct it"
            )
        key, listed = _new_id(entry, self.classes), entry.get("keypoints")
        names = [str(point).lower() for point in listed] if isinstance(listed, list) else []
        ours = sorted(names) == sorted(CORNER_NAMES)
        self.classes[key] = name
        self._keypoint_of_corner[key] = list(map(names.index, CORNER_NAMES)) if ours else self._unnamed_order

    def _add_annotation(self, entry: dict[str, Any]) -> None:
        image, category = _id(entry["image_id"]), _id(entry["category_id"])
        for key, known, title in ((image, self.images, "image"), (category, self.classes, "category")):
            if key not in known:
                raise InputError(f"no {title} has the id {key[:40]}: add it, or remove the annotation")
        corners = np.full((8, 2), np.nan)
        if isinstance(listed := entry.get("keypoints"), list) and len(listed) == 8 * 3:
            points = _numbers(listed, "keypoints", 8 * 3).reshape(8, 3)[self._keypoint_of_corner[category]]
            corners = np.where(points[:, 2:] > 0, points[:, :2] - EDGE, np.nan)
        crowd = bool(_numbers([entry.get("iscrowd") or 0], "iscrowd", 1)[0])
        box = _box(entry) if entry.get("bbox") or np.isnan(corners).all() else bounding_boxes(corners)
        self.images[image].objects.append(CocoObject(self.classes[category], box, corners, crowd))


def _id(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _new_id(entry: dict[str, Any], known: dict[str, Any]) -> str:
    if (key := _id(entry["id"])) in known:
        raise InputError(f"the id {key[:40]} is used twice: give each entry its own")
    return key


def _box(entry: dict[str, Any]) -> np.ndarray:
    start, size = _numbers(entry["bbox"], "bbox", 4).reshape(2, 2)
    if (size < 0).any():
        raise InputError("bbox has a negative size: give x, y, width and height")
    centre = start + size / 2 - EDGE
    # CVAT gives a turned rectangle as it was before the turn.
    if isinstance(attributes := entry.get("attributes"), dict) and attributes.get("rotation"):
        angle = np.radians(_numbers([attributes["rotation"]], "rotation", 1)[0])
        size = abs(np.cos(angle)) * size + abs(np.sin(angle)) * size[::-1]
    return np.concatenate([centre - size / 2, centre + size / 2])


def _numbers(value: Any, key: str, count: int) -> np.ndarray:
    try:
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        numbers = np.empty(0)
    if numbers.shape != (count,) or not (abs(numbers) < 1e9).all():
        raise InputError(f"{key} must be {'a number' if count == 1 else f'{count} numbers'}: correct it")
    return numbers
