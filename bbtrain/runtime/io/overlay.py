"""Cuboids drawn on frames, and the video that holds them."""

from pathlib import Path

import cv2
import numpy as np

from ..errors import InputError
from ..geometry.cuboid import EDGES

Colour = tuple[int, int, int]

# BGR. Okabe and Ito's palette, which colour-blind readers can tell apart.
PALETTE: tuple[Colour, ...] = (
    (0, 159, 230),
    (233, 180, 86),
    (115, 158, 0),
    (66, 228, 240),
    (167, 121, 204),
    (0, 94, 213),
    (178, 114, 0),
)
_FRACTION_BITS = 4
_FAR_PIXELS = 1e5  # Further out, OpenCV's fixed-point coordinates overflow.
_TOP_FACE_DIAGONALS = ((1, 7), (3, 5))
_FONT, _FONT_SCALE = cv2.FONT_HERSHEY_SIMPLEX, 0.45
_LINE_HEIGHT = 17


def colour_of(number: int) -> Colour:
    """A steady colour for a track or a class."""
    return PALETTE[number % len(PALETTE)]


def draw_cuboid(
    image: np.ndarray, corners: np.ndarray, colour: Colour, text: str | None = None, thickness: int = 1
) -> None:
    """Draw eight corners' edges in place, with a cross on the top face. Unknown corners are left out."""
    known = (np.abs(corners) < _FAR_PIXELS).all(axis=-1)
    if not known.any():
        return
    points = np.round(np.where(known[:, None], corners, 0) * 2**_FRACTION_BITS).astype(int).tolist()
    for edges, width in ((_TOP_FACE_DIAGONALS, 1), (EDGES, thickness)):
        for start, end in edges:
            if known[start] and known[end]:
                cv2.line(image, points[start], points[end], colour, width, cv2.LINE_AA, _FRACTION_BITS)
    if text:
        left, top = corners[known].min(axis=0)
        lines = text.split("\n")
        first_bottom = max(int(top) - 4 - _LINE_HEIGHT * (len(lines) - 1), _LINE_HEIGHT)
        for number, line in enumerate(lines):
            draw_text(image, line, int(left), first_bottom + number * _LINE_HEIGHT, colour)


def draw_text(image: np.ndarray, text: str, left: int, bottom: int, colour: Colour) -> None:
    """Write on a dark plate, moved as far as it takes to stay in the frame."""
    (width, height), descent = cv2.getTextSize(text, _FONT, _FONT_SCALE, 1)
    left = max(0, min(left, image.shape[1] - width - 4))
    baseline = max(height + 2, min(bottom, image.shape[0]) - descent)
    cv2.rectangle(
        image, (left, baseline - height - 2), (left + width + 3, baseline + descent), (25, 25, 25), -1
    )
    cv2.putText(image, text, (left + 2, baseline), _FONT, _FONT_SCALE, colour, 1, cv2.LINE_AA)


class Mp4Writer:
    """MPEG-4 video of the first frame's size. OpenCV's wheels have no encoder of H.264."""

    def __init__(self, path: Path, fps: float) -> None:
        self.path, self.fps = path, fps
        self._writer: cv2.VideoWriter | None = None
        self._size = (0, 0)

    def write(self, image: np.ndarray) -> None:
        if self._writer is None:
            self._size = (image.shape[1], image.shape[0])
            self._writer = cv2.VideoWriter(
                str(self.path), cv2.VideoWriter.fourcc(*"mp4v"), self.fps, self._size
            )
            if not self._writer.isOpened():
                raise InputError(
                    f"{self.path}: this OpenCV cannot write such a video; install opencv-python."
                )
        if (image.shape[1], image.shape[0]) != self._size:
            image = cv2.resize(image, self._size, interpolation=cv2.INTER_AREA)
        self._writer.write(image)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.release()
