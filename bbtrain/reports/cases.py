"""A close-up of one object, with its label and its detection."""

import cv2
import numpy as np

from bbtrain.runtime.geometry.cuboid import bounding_boxes
from bbtrain.runtime.io.overlay import draw_cuboid

TRUE_COLOUR, FOUND_COLOUR = (90, 220, 90), (0, 140, 255)
LEGEND = "Labels are green and detections orange. The cross marks the top face."
_SIDE = 224


def case_picture(image: np.ndarray, true_corners: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """A square picture around both cuboids. Either may be all NaN."""
    limits = np.array(image.shape[1::-1])
    low, high = bounding_boxes(np.concatenate([true_corners, corners])).reshape(2, 2).clip(0, limits)
    scale = _SIDE / max(1.4 * (high - low).max(), 32)
    shift = _SIDE / 2 - scale * (low + high) / 2
    matrix = np.array([[scale, 0, shift[0]], [0, scale, shift[1]]])
    source = cv2.GaussianBlur(image, (0, 0), 0.4 / scale) if scale < 0.7 else image
    picture = cv2.warpAffine(source, matrix, (_SIDE, _SIDE), flags=cv2.INTER_CUBIC)
    draw_cuboid(picture, true_corners * scale + shift, TRUE_COLOUR)
    draw_cuboid(picture, corners * scale + shift, FOUND_COLOUR)
    return picture
