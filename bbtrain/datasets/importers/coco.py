"""COCO datasets, as COCO itself, CVAT and Roboflow lay them out."""

import os
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path, PureWindowsPath

import numpy as np

from bbtrain.datasets.dataset import stays_inside
from bbtrain.datasets.importers.photographs import check_corner_order, has_enough, sequences_by_folder
from bbtrain.datasets.importers.source import Lens, Source, SourceFrame
from bbtrain.formats.coco import MAX_CHARACTERS, Coco, CocoImage
from bbtrain.formats.own_tables import Boxes
from bbtrain.formats.text_file import parse_json, read_text
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.io.frames import natural_key

MAX_DEPTH = 3
_OTHER_TASKS = (".", "captions_", "image_info_", "panoptic_", "stuff_")
_TASK = re.compile(r"^(instances|person_keypoints)_", re.IGNORECASE)
_SPLIT = re.compile(r"(train|val|test)(ing|id|idation)?\d*", re.IGNORECASE)


def open_coco(
    source: Path, camera: Camera | None, corner_order: Sequence[int] = range(8), images: Path | None = None
) -> Source:
    """Open a JSON file, or a folder with one for each split. `images` is where their file names start."""
    check_corner_order(corner_order)
    splits: dict[Path, str] = {}
    listed: dict[Path, tuple[Path, CocoImage]] = {}
    classes: dict[str, ObjectClass] = {}
    for coco in _files(source, corner_order):
        classes |= {name: ObjectClass(name) for name in coco.classes.values()}
        split = _split_of(coco.path, source)
        for path, image in _located(coco, images):
            if path in listed:
                raise InputError(
                    f"{path} is listed in {listed[path][0]} and again in {coco.path}: "
                    "give source= one file, which lists it once"
                )
            splits[path], listed[path] = split, (coco.path, image)
    if not listed:
        raise InputError(f"{source} holds no COCO JSON that lists images: give the export, or its .json file")
    sequences = sequences_by_folder(splits, partial(_frame, listed, Lens(camera)))
    return Source(sequences, classes, unique_images=True, negatives=True)


def _files(source: Path, corner_order: Sequence[int]) -> Iterator[Coco]:
    paths = [source]
    if source.is_dir():
        patterns = ("*/" * depth + "*.[jJ][sS][oO][nN]" for depth in range(MAX_DEPTH + 1))
        paths = sorted(
            p for glob in patterns for p in source.glob(glob) if not p.name.startswith(_OTHER_TASKS)
        )
    for path in paths:
        text = read_text(path, MAX_CHARACTERS)
        if path != source and '"images"' not in text:
            continue
        # COCO itself lists its people a second time, with their joints.
        twin = path.with_name(path.name.replace("person_keypoints_", "instances_"))
        if not (twin != path and twin in paths and '"left_shoulder"' in text):
            yield Coco(parse_json(text, path), path, corner_order)


def _split_of(path: Path, source: Path) -> str:
    """By a word of the file's name, or else by the nearest folder that is named as a split."""
    folders = path.relative_to(source).parts[:-1] if source.is_dir() else ()
    words = [*re.split(r"[\W_]+", path.stem), path.absolute().parent.name, *reversed(folders)]
    return next((match[1].lower() for match in map(_SPLIT.fullmatch, words) if match), "train")


def _located(coco: Coco, images: Path | None) -> Iterator[tuple[Path, CocoImage]]:
    """The file's images in natural order, all from the first usual folder that has the first."""
    named = sorted(((_relative(i.name), i) for i in coco.images.values()), key=lambda x: natural_key(x[0]))
    beside, subset = coco.path.parent, _TASK.sub("", coco.path.stem)
    roots = [images] if images else [beside]
    if not images and beside.absolute().name.lower() == "annotations":
        roots.append(beside.parent if beside.name else Path(".."))
    folders = [root / inner for root in roots for inner in (f"images/{subset}", subset, "", "images", "data")]
    folder = next((f for f in folders if named and os.path.isfile(f / named[0][0])), roots[-1])
    for name, image in named:
        if not os.path.isfile(folder / name):
            raise InputError(
                f"{coco.path} lists {name[:200]!r}, which is not in {folder}: "
                "export the images too, or give images= their folder"
            )
        yield folder / name, image


def _relative(name: str) -> str:
    """A path that leads out of the folder is of another machine, so only its file's name is used."""
    path = PureWindowsPath(name)
    return path.as_posix() if stays_inside(name) and not path.anchor else path.name


def _frame(listed: dict[Path, tuple[Path, CocoImage]], lens: Lens, path: Path) -> SourceFrame:
    (file, image), camera = listed[path], lens.camera(path)
    if all(image.size) and image.size != camera.size:
        raise InputError(
            f"{path} is {camera.width}x{camera.height} but {file} says {image.size[0]}x{image.size[1]}: "
            "use the images that were annotated"
        )
    classes = np.array([item.name for item in image.objects], dtype=str)
    labels = Cuboids.of([item.corners for item in image.objects], classes=classes)
    boxes = Boxes.of([item.box for item in image.objects], classes=classes)
    crowd = np.array([item.crowd for item in image.objects], dtype=bool)
    cuboid = has_enough(labels.corners)
    kept = cuboid & ~crowd
    return SourceFrame(
        path,
        camera,
        labels[kept],
        boxes.box[crowd],
        classes[crowd],
        boxes=boxes[~cuboid & ~crowd],
        label_boxes=boxes.box[kept],
    )
