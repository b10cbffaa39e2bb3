"""Do a label's corners fit a cuboid, and are they where its own box says that the object is?"""

import logging
from collections import defaultdict
from pathlib import Path

import numpy as np

from bbtrain.datasets.importers.source import SourceFrame
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import UNIT_CORNERS, apparent_size, bounding_boxes, box_iou

_FEWEST_CORNERS = 7  # A perspective view has eleven unknowns, so it can fit almost any six points.
_WORST_FIT = 0.04  # Of the corners' diagonal.
_CLICK_PIXELS = 0.5
_NEAREST = 0.25  # A corner's depth, as a share of the centre's.
_LEAST_OVERLAP = 0.15  # A box may hug an object that fills little of its cuboid.
_SLIPS = 0.2  # Up to this share of labels may be badly clicked, with no fault in the format.
_NO_CUBOID = "are no view of a cuboid: give corner_order=, the corner that each keypoint is"
_ELSEWHERE = "are not where their bounding box is: check the units of both"

log = logging.getLogger(__name__)


def can_be_judged(corners: np.ndarray) -> np.ndarray:
    return np.isfinite(corners).all(-1).sum(-1) >= _FEWEST_CORNERS


def fits_a_cuboid(corners: np.ndarray, camera: Camera) -> bool:
    """Whether corner pixels [8, 2] are a perspective view of some cuboid."""
    known = np.isfinite(corners).all(-1)
    rays, unit = camera.unproject(corners[known]), UNIT_CORNERS[known]
    flat = rays[:, :2] / rays[:, 2:]
    flat = (flat - flat.mean(0)) / max(float(apparent_size(flat)), 1e-9)
    # A point is (A corner + b) / (1 + c . corner), which is linear in A, b and c once multiplied out.
    affine = np.column_stack([unit, np.ones(len(unit))])
    rows = np.hstack([np.kron(np.eye(2), affine), -flat.T.reshape(-1, 1) * np.tile(unit, (2, 1))])
    view = np.linalg.lstsq(rows, flat.T.ravel(), rcond=None)[0]
    fitted = affine @ view[:8].reshape(2, 4).T / (1 + unit @ view[8:]).clip(min=_NEAREST)[:, None]
    miss, size = np.sqrt(((fitted - flat) ** 2).sum(-1).mean()), apparent_size(corners)
    return bool(miss * size <= _WORST_FIT * size + _CLICK_PIXELS)


def overlaps(corners: np.ndarray, boxes: np.ndarray, camera: Camera) -> np.ndarray:
    """Within the image, the intersection over union of corners [n, 8, 2] and their own boxes [n, 4]."""
    edges = -0.5, np.tile(camera.size, 2) - 0.5
    return box_iou(bounding_boxes(corners).clip(*edges), boxes.clip(*edges)).diagonal()


class LabelCheck:
    """Warns of a fault that many of a source's labels share."""

    def __init__(self) -> None:
        self._judged = 0
        self._failed: dict[str, list[Path]] = defaultdict(list)

    def add(self, frame: SourceFrame, camera: Camera) -> None:
        judged = can_be_judged(frame.labels.corners)
        self._judged += int(judged.sum())
        clicked = frame.labels.corners[judged & np.isnan(frame.labels.position[:, 0])]
        self._failed[_NO_CUBOID] += [frame.image for corners in clicked if not fits_a_cuboid(corners, camera)]
        if frame.label_boxes is not None:
            apart = overlaps(frame.labels.corners, frame.label_boxes, camera) < _LEAST_OVERLAP
            self._failed[_ELSEWHERE] += [frame.image] * int((apart & judged).sum())

    def warn(self) -> None:
        for problem, images in self._failed.items():
            if len(images) > _SLIPS * self._judged:
                log.warning(
                    "In %d of %d labels, as in %s, the corners %s",
                    len(images),
                    self._judged,
                    images[0],
                    problem,
                )
