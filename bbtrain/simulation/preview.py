"""One picture of what was simulated."""

from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from bbtrain.formats.frames import open_frames

PREVIEW = "preview.jpg"
COLUMNS, ROWS, CELL_WIDTH = 3, 3, 640


def write_preview(path: Path, recordings: Sequence[Path]) -> None:
    """A contact sheet of the first frames of recordings, taken at even steps through them."""
    cells = []
    for index in (
        np.linspace(0, len(recordings) - 1, min(len(recordings), COLUMNS * ROWS)).round().astype(int)
    ):
        video = recordings[index] / "video.mp4"
        image = next(iter(open_frames(video if video.exists() else recordings[index] / "frames"))).image
        assert image is not None
        scale = min(1, CELL_WIDTH / max(image.shape))
        cells.append(cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA))
    columns = min(COLUMNS, len(cells))
    cells += [np.zeros_like(cells[0])] * (-len(cells) % columns)
    sheet = np.vstack([np.hstack(cells[start : start + columns]) for start in range(0, len(cells), columns)])
    path.write_bytes(cv2.imencode(".jpg", sheet, [cv2.IMWRITE_JPEG_QUALITY, 85])[1].tobytes())
