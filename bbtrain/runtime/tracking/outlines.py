"""Where objects are in the picture, and how far those of one class overlap."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..geometry.cuboid import bounding_boxes, box_iou


class Outlines(NamedTuple):
    corners: np.ndarray  # [n, 8, 2]
    class_index: np.ndarray

    @property
    def middles(self) -> np.ndarray:
        return self.corners.mean(axis=1)

    def overlaps(self, other: Outlines, measure: Callable[..., np.ndarray] = box_iou) -> np.ndarray:
        """The `measure` [n, m] of their bounding rectangles, which is zero between different classes."""
        same_class = self.class_index[:, None] == other.class_index
        return measure(bounding_boxes(self.corners), bounding_boxes(other.corners)) * same_class
