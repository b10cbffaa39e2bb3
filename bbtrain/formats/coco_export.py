"""Detections as COCO keypoints, laid out as CVAT's "COCO Keypoints 1.0" is."""

import json
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from bbtrain.formats.coco import CORNER_NAMES, EDGE
from bbtrain.runtime.geometry.cuboid import EDGES, UNIT_CORNERS, bounding_boxes
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.io.frames import Frame

IMAGES = "images/default"
ANNOTATIONS = "annotations/person_keypoints_default.json"  # CVAT needs this name, whatever the objects are.
LABELS = "cvat-labels.json"
JPEG_QUALITY = 95
_OCCLUDED, _VISIBLE = 1, 2


class CocoExport:
    """Pass the frames through `saving`, `add` their detections, then `finish`."""

    def __init__(self, folder: Path, classes: Sequence[str], every: int = 1) -> None:
        self._folder, self._classes, self._every = folder, list(classes), every
        self._images: dict[str, dict[str, Any]] = {}
        self._annotations: list[dict[str, Any]] = []

    def saving(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        (self._folder / IMAGES).mkdir(parents=True)
        for frame in frames:
            if frame.image is not None and frame.index % self._every == 0:
                self._save(frame, frame.image)
            yield frame

    def add(self, cuboids: Cuboids) -> None:
        for name, kind, score, corners in zip(
            cuboids.image, cuboids.classes, cuboids.score, cuboids.corners + EDGE, strict=True
        ):
            if image := self._images.get(name):
                ids = {"image_id": image["id"], "category_id": self._classes.index(kind) + 1}
                shape = _shape(corners, (image["width"], image["height"]))
                self._annotations.append(
                    {"id": len(self._annotations) + 1, **ids, **shape, "score": round(float(score), 4)}
                )

    def finish(self) -> None:
        skeleton = {"keypoints": CORNER_NAMES, "skeleton": [[a + 1, b + 1] for a, b in EDGES]}
        data = {
            "info": {"description": "Cuboids predicted by bbtrain"},
            "licenses": [],
            "categories": [
                {"id": number, "name": name, "supercategory": "", **skeleton}
                for number, name in enumerate(self._classes, start=1)
            ],
            "images": list(self._images.values()),
            "annotations": self._annotations,
        }
        (self._folder / ANNOTATIONS).parent.mkdir()
        (self._folder / ANNOTATIONS).write_text(json.dumps(data))
        (self._folder / LABELS).write_text(json.dumps(list(map(_cvat_label, self._classes)), indent=2))

    def _save(self, frame: Frame, pixels: np.ndarray) -> None:
        path = self._folder / IMAGES / frame.name
        if frame.path:
            shutil.copyfile(frame.path, path)
        else:
            path.write_bytes(
                cv2.imencode(".jpg", pixels, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])[1].tobytes()
            )
        size = {"width": pixels.shape[1], "height": pixels.shape[0]}
        self._images[frame.name] = {"id": len(self._images) + 1, "file_name": frame.name, **size}


def _shape(corners: np.ndarray, size: tuple[int, int]) -> dict[str, Any]:
    # Flag 0 would lose a corner outside the image, so that one is occluded.
    flags = np.where(((corners >= 0) & (corners <= size)).all(axis=1), _VISIBLE, _OCCLUDED).tolist()
    points = corners.astype(float).round(4).tolist()
    start, end = bounding_boxes(corners).astype(float).reshape(2, 2).clip(0, size)
    return {
        "keypoints": [value for point, flag in zip(points, flags, strict=True) for value in (*point, flag)],
        "num_keypoints": len(points),
        "bbox": np.r_[start, end - start].round(2).tolist(),
        "area": round(float((end - start).prod()), 2),
        "segmentation": [],
        "iscrowd": 0,
    }


def _cvat_label(name: str) -> dict[str, Any]:
    """CVAT imports keypoints only into a skeleton that exists. Its drawing is a cuboid seen from behind."""
    at = 50 + UNIT_CORNERS @ [[24, -20], [-50, 0], [0, -36]]
    lines = [
        f'<line x1="{at[a, 0]}" y1="{at[a, 1]}" x2="{at[b, 0]}" y2="{at[b, 1]}" stroke="black" '
        f'stroke-width="0.5" data-type="edge" data-node-from="{a + 1}" data-node-to="{b + 1}"></line>'
        for a, b in EDGES
    ]
    circles = [
        f'<circle r="1.5" cx="{x}" cy="{y}" data-type="element node" data-element-id="{i + 1}" '
        f'data-node-id="{i + 1}" data-label-name="{CORNER_NAMES[i]}"></circle>'
        for i, (x, y) in enumerate(at)
    ]
    points = [{"name": corner, "type": "points", "attributes": []} for corner in CORNER_NAMES]
    svg = "".join(lines + circles)
    return {"name": name, "type": "skeleton", "attributes": [], "sublabels": points, "svg": svg}
