"""Corners clicked as keypoints, in the YOLO pose format that labelling tools export."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from bbtrain.datasets.importers.source import (
    Lens,
    Source,
    SourceFrame,
    SourceSequence,
    label_table,
    split_named,
)
from bbtrain.formats.camera import Camera
from bbtrain.formats.cuboid_table import Cuboids
from bbtrain.formats.errors import InputError
from bbtrain.formats.frames import IMAGE_SUFFIXES, natural_key
from bbtrain.formats.table import Table
from bbtrain.formats.text_file import read_text
from bbtrain.formats.yaml_file import read_yaml

FEWEST_CORNERS = 4
MAX_LIST_CHARACTERS = 64 << 20

log = logging.getLogger(__name__)


def open_yolo_pose(source: Path, camera: Camera | None, corner_order: Sequence[int] = range(8)) -> Source:
    """Open a data.yaml, or a folder of images and labels. Keypoint k is corner `corner_order[k]`."""
    if sorted(corner_order) != list(range(8)):
        raise InputError(
            "corner_order must list each of the corners 0 to 7 once, in the order of the keypoints"
        )
    root = source.parent if source.is_file() else source
    candidates = [source] if source.is_file() else sorted(root.glob("*.y*ml"))
    settings = next((data for data in map(read_yaml, candidates) if {"names", "train"} & set(data)), {})
    images = _listed_images(root, settings) or _found_images(root)
    if not images:
        raise InputError(
            f"{source} holds no images: give a data.yaml, or the folder with images/ and labels/"
        )
    if unlabelled := sum(_label_path(image) is None for image in images):
        log.warning(
            "%d of %d images have no label file, and count as showing no object", unlabelled, len(images)
        )
    reader = _Reader(_class_names(root, settings), Lens(camera), np.argsort(corner_order))
    return Source(reader.sequences(images), unique_images=True)


def _class_names(root: Path, settings: dict[str, Any]) -> dict[str, str]:
    names = settings.get("names")
    lists = [
        path for name in ("classes.txt", "labels/classes.txt", "obj.names") if (path := root / name).exists()
    ]
    if names is None and lists:
        names = [
            line.strip() for line in read_text(lists[0], MAX_LIST_CHARACTERS).splitlines() if line.strip()
        ]
    if not isinstance(names, dict):
        names = dict(enumerate(names if isinstance(names, list) else [names] if names else []))
    return {str(number): str(name) for number, name in names.items()}


def _images_under(folder: Path) -> list[Path]:
    paths = [
        Path(parent, name)
        for parent, _, names in os.walk(folder)
        for name in names
        if Path(name).suffix.lower() in IMAGE_SUFFIXES and not name.startswith(".")
    ]
    return sorted(paths, key=lambda path: natural_key(str(path)))


def _found_images(root: Path) -> dict[Path, str]:
    images = _images_under(root)
    images = [image for image in images if "images" in image.relative_to(root).parts] or images
    return {
        image: next(filter(None, map(split_named, image.relative_to(root).parts[:-1])), "train")
        for image in images
    }


def _locate(entry: str, bases: list[Path]) -> Path | None:
    """Exports name paths as they were on another machine, so the longest ending that exists here is taken."""
    parts = Path(entry.strip().replace("\\", "/")).parts
    endings = [Path(*parts[start:]) for start in range(len(parts))] or [Path()]
    return next((base / ending for ending in endings for base in bases if (base / ending).exists()), None)


def _listed_images(root: Path, settings: dict[str, Any]) -> dict[Path, str]:
    bases = [root, root / str(settings.get("path") or "")]
    images: dict[Path, str] = {}
    for split in ("train", "val", "test"):
        entries = settings.get(split) or []
        for entry in map(str, entries if isinstance(entries, list) else [entries]):
            if (path := _locate(entry, bases)) is None:
                log.warning("%s: the %s images, %s, are not there", root, split, entry)
                continue
            found = _images_under(path) if path.is_dir() else _images_in_list(path, bases)
            if repeated := images.keys() & found:
                log.warning(
                    "%d images of %s are in an earlier split too, and stay there", len(repeated), split
                )
            images |= {image: split for image in found if image not in repeated}
    return images


def _images_in_list(path: Path, bases: list[Path]) -> list[Path]:
    lines = [line for line in read_text(path, MAX_LIST_CHARACTERS).splitlines() if line.strip()]
    images = [_locate(line, [path.parent, *bases]) for line in lines]
    if None in images:
        raise InputError(
            f"{path} lists {lines[images.index(None)]}, which is not there: export the images too"
        )
    return [image for image in images if image]


def _label_path(image: Path) -> Path | None:
    head, found, tail = image.absolute().as_posix().rpartition("/images/")
    places = [Path(head + "/labels/" + tail), image] if found else [image]
    return next((path for place in places if (path := place.with_suffix(".txt")).exists()), None)


def _read_labels(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Class and box [N, 5], and keypoints [N, 8, 2] as shares of the image, NaN where not clicked."""
    first = table.head[0]
    if len(first.cells) not in (5 + 8 * 2, 5 + 8 * 3):
        problem = f"{len(first.cells)} values, but a class, a box and 8 keypoints are 21 or 29"
        raise table.error(first.line, f"{problem}: export the cuboid's eight corners as keypoints")
    rows = table.read(0, range(len(first.cells)), width=len(first.cells), ragged=False)
    points = rows.numbers[:, 5:].reshape(len(rows.lines), 8, -1)
    clicked = (
        points[..., 2] > 0 if points.shape[-1] == 3 else ~(points == 0).all(-1) & ~(points == -1).all(-1)
    )
    if (wrong := ~(abs(rows.numbers[:, 1:5]) <= 2).all(axis=1)).any():
        raise table.error(
            rows.lines[wrong.argmax()], "coordinates must be shares of the image's size, not pixels"
        )
    return rows.numbers[:, :5], np.where(clicked[..., None], points[..., :2], np.nan)


@dataclass
class _Reader:
    names: dict[str, str]
    lens: Lens
    keypoint_of_corner: np.ndarray

    def sequences(self, images: dict[Path, str]) -> Iterator[SourceSequence]:
        groups = defaultdict(list)
        for image, split in images.items():
            groups[split, image.parent].append(image)
        taken: set[str] = set()
        for (split, folder), paths in groups.items():
            name = split if folder.name in ("images", "") or split_named(folder.name) else folder.name
            name = f"{name}-{len(taken)}" if name in taken else name
            taken.add(name)
            progress = tqdm(paths, desc=name, unit="image", leave=False, delay=1)
            yield SourceSequence(name, split, [self._frame(image) for image in progress])

    def _frame(self, image: Path) -> SourceFrame:
        camera = self.lens.camera(image)
        width, height = camera.size
        path = _label_path(image)
        table = label_table(path) if path else None
        objects, points = _read_labels(table) if table else (np.empty((0, 5)), np.empty((0, 8, 2)))
        numbers = [f"{number:g}" for number in objects[:, 0]]
        if self.names and (unknown := set(numbers) - set(self.names)):
            raise InputError(
                f"{path} uses class {min(unknown)}, which has no name: add it to the list of names"
            )
        classes = np.array([self.names.get(number, f"class_{number}") for number in numbers], dtype=str)
        # Shares are measured from the image's edge, and our pixels from the middle of the first one.
        corners = points[:, self.keypoint_of_corner] * [width, height] - 0.5
        centres, halves = objects[:, 1:3], objects[:, 3:] / 2
        boxes = np.hstack([centres - halves, centres + halves]) * [width, height, width, height] - 0.5
        usable = np.isfinite(corners).all(-1).sum(-1) >= FEWEST_CORNERS
        labels = Cuboids.of(corners, classes=classes)[usable]
        return SourceFrame(image, camera, labels, boxes[~usable], classes[~usable])
