"""Which cuboids in a frame are the labelled ones."""

import numpy as np

from bbtrain.runtime.geometry.cuboid import bounding_boxes, box_cover, box_iou, equal_orders

IGNORED_SHARE = 0.5


def boxes_in_frame(corners: np.ndarray, frame_shape: tuple[int, ...]) -> np.ndarray:
    """Bounding rectangles cut to the frame, since corners far outside it would drown the part that shows."""
    height, width = frame_shape[:2]
    return bounding_boxes(corners).clip(-0.5, np.array([width, height, width, height]) - 0.5)


def label_overlaps(true: np.ndarray, found: np.ndarray, frame_shape: tuple[int, ...]) -> np.ndarray:
    """Intersection over union [labels, found]. A label with unknown corners is compared on the known ones."""
    true_boxes = boxes_in_frame(true, frame_shape)
    overlaps = box_iou(true_boxes, boxes_in_frame(found, frame_shape))
    for row in np.flatnonzero(np.isnan(true).any(axis=(1, 2))):
        for order in equal_orders(4)[0]:  # However the found cuboid is numbered.
            partial = boxes_in_frame(found[:, order] + 0 * true[row], frame_shape)
            overlaps[row] = np.fmax(overlaps[row], box_iou(true_boxes[row : row + 1], partial)[0])
    return np.nan_to_num(overlaps)


def box_fits(boxes: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Intersection over union [boxes, found] where a cuboid's middle is in the box, and else 0."""
    middles = corners.mean(axis=1)
    inside = ((boxes[:, None, :2] <= middles) & (middles <= boxes[:, None, 2:])).all(axis=-1)
    return box_iou(boxes, bounding_boxes(corners)) * inside


def is_ignored(corners: np.ndarray, regions: np.ndarray, frame_shape: tuple[int, ...]) -> np.ndarray:
    """Whether each cuboid's rectangle lies mostly inside one of the regions [k, 4]."""
    return box_cover(boxes_in_frame(corners, frame_shape), regions).max(axis=1, initial=0) > IGNORED_SHARE


def can_be_found(corners: np.ndarray) -> np.ndarray:
    """Whether each label has enough known corners to span a rectangle."""
    boxes = bounding_boxes(corners)
    return (boxes[:, 2] > boxes[:, 0]) & (boxes[:, 3] > boxes[:, 1])
