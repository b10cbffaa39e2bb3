"""Where a YOLO dataset keeps its images, their label files, its splits and its class names."""

import logging
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from bbtrain.datasets.importers.source import split_named
from bbtrain.formats.text_file import read_text, read_yaml
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.io.frames import IMAGE_SUFFIXES, natural_key
from bbtrain.runtime.io.output import MANIFEST

MAX_LIST_CHARACTERS = 64 << 20

log = logging.getLogger(__name__)


class YoloFolder:
    """`source` is a data.yaml, or a folder of images and labels."""

    def __init__(self, source: Path) -> None:
        root = source.parent if source.is_file() else source
        files = map(read_yaml, [source] if source.is_file() else sorted(root.glob("*.y*ml")))
        self.settings = next((data for data in files if {"names", "train"} & set(data)), {})
        self.splits = _listed_images(root, self.settings) or _found_images(root)  # Each image's.
        if not (count := len(self.splits)):
            raise InputError(
                f"{source} holds no images: give a data.yaml, or the folder with images/ and labels/"
            )
        if unlabelled := sum(label_path(image) is None for image in self.splits):
            log.warning(
                "%d of %d images have no label file, and count as showing no object", unlabelled, count
            )
        self.has_label_files = unlabelled < count
        self.names = _class_names(root, self.settings)

    def classes(self, numbers: np.ndarray, path: Path | None) -> np.ndarray:
        """The names for the class numbers of the label file `path`."""
        keys = [f"{number:g}" for number in numbers]
        if self.names and (unknown := set(keys) - set(self.names)):
            raise InputError(
                f"{path} uses class {min(unknown)}, which has no name: add it to the list of names"
            )
        return np.array([self.names.get(key, f"class_{key}") for key in keys], dtype=str)


def label_path(image: Path) -> Path | None:
    places = [image]
    if parts := re.fullmatch(r"(.*)/images/(.*)", image.absolute().as_posix(), re.IGNORECASE):
        places[:0] = [Path(f"{parts[1]}/{name}/{parts[2]}") for name in ("labels", "Labels")]
    paths = (place.with_suffix(suffix) for place in places for suffix in (".txt", ".TXT"))
    return next((path for path in paths if path.exists()), None)


def in_pixels(shares: np.ndarray, camera: Camera) -> np.ndarray:
    """Shares [..., 2] are measured from the image's edge, and our pixels from the middle of the first one."""
    return shares * camera.size - 0.5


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
    return {str(number): unicodedata.normalize("NFC", str(name)).strip() for number, name in names.items()}


def _images_under(folder: Path) -> list[Path]:
    paths = [
        Path(parent, name)
        for parent, _, names in os.walk(folder)
        for name in names
        if Path(name).suffix.lower() in IMAGE_SUFFIXES and not name.startswith(".")
    ]
    return sorted(paths, key=lambda path: natural_key(str(path)))


def _found_images(root: Path) -> dict[Path, str]:
    # An earlier import's copies have no label files, and would pass for negatives.
    outputs = {path.parent for path in root.glob(f"*/**/{MANIFEST}")}
    images = [image for image in _images_under(root) if outputs.isdisjoint(image.parents)]
    folders = {image: [part.lower() for part in image.relative_to(root).parts[:-1]] for image in images}
    images = [image for image in images if "images" in folders[image]] or images
    return {image: _split_of(folders[image]) for image in images}


def _split_of(folders: list[str]) -> str:
    names = (name.removeprefix("obj_") for name in folders)  # CVAT writes obj_valid_data.
    return next(filter(None, map(split_named, names)), "train")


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
