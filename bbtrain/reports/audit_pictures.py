"""Close-ups of labels on their frames."""

import cv2
import numpy as np

from bbtrain.runtime.geometry.cuboid import bounding_boxes
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.io.overlay import colour_of, draw_cuboid

_SIZE = np.array([360, 270])
_INSET_WIDTH = 84
_GREY = (200, 200, 200)


def labelled_picture(
    image: np.ndarray, labels: Cuboids, ignored: np.ndarray, track: int | None = None
) -> np.ndarray:
    """A close-up of one track, or of all the labels, with the whole frame as an inset if much is cut away."""
    frame = np.array(image.shape[1::-1])
    shown = labels.corners if track is None else labels.corners[labels.track == track]
    box = np.clip(bounding_boxes(shown.reshape(-1, 2)), 0, np.tile(frame, 2))
    scale = float(np.clip((_SIZE / (1.4 * (box[2:] - box[:2]) + 1)).min(), (_SIZE / frame).min(), 6))
    extent = _SIZE / scale
    spare = frame - extent
    origin = np.where(
        spare < 0, spare / 2, np.clip((box[:2] + box[2:] - extent) / 2, 0, np.maximum(spare, 0))
    )

    smooth = cv2.GaussianBlur(image, (0, 0), 0.4 / scale) if scale < 0.7 else image
    picture = cv2.warpAffine(smooth, np.c_[scale * np.eye(2), -scale * origin], _SIZE.tolist())
    for region in ((ignored.reshape(-1, 2, 2) - origin) * scale).round().astype(int).tolist():
        cv2.rectangle(picture, region[0], region[1], _GREY, 2)
    for corners, number, name, quaternion in zip(
        (labels.corners - origin) * scale, labels.track, labels.classes, labels.quaternion, strict=True
    ):
        if np.isnan(quaternion).any():
            low, high = bounding_boxes(corners).clip(-1e4, 1e4).round().astype(int).reshape(2, 2).tolist()
            cv2.rectangle(picture, low, high, colour_of(number), 2)
        elif (corners.max(axis=0) > 0).all() and (corners.min(axis=0) < _SIZE).all():
            draw_cuboid(picture, corners, colour_of(number), str(name) if len(labels) > 1 else None)
            front = corners[4:].mean(axis=0).clip(-1e4, 1e4).round().astype(int).tolist()
            cv2.circle(picture, front, 3, colour_of(number), -1, cv2.LINE_AA)

    if extent[0] < 0.5 * frame[0]:
        shrink = _INSET_WIDTH / frame.max()
        inset = cv2.resize(
            image, np.maximum(frame * shrink, 1).astype(int).tolist(), interpolation=cv2.INTER_AREA
        )
        start, end = (np.array([origin, origin + extent]) * shrink).astype(int).tolist()
        cv2.rectangle(inset, start, end, (255, 255, 255))
        cv2.rectangle(inset, (0, 0), inset.shape[1::-1], (0, 0, 0))
        picture[-inset.shape[0] :, -inset.shape[1] :] = inset
    return picture
