"""One picture of what was simulated, with the cuboids that will be its labels."""

from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from bbtrain.formats.frames import open_frames
from bbtrain.formats.own_tables import read_cuboids
from bbtrain.runtime.io.overlay import colour_of, draw_cuboid

PREVIEW = "preview.jpg"
COLUMNS, ROWS, CELL_WIDTH = 3, 3, 640


def write_preview(path: Path, recordings: Sequence[Path]) -> None:
    """A contact sheet of the first frames of recordings, taken at even steps through them."""
    chosen = np.linspace(0, len(recordings) - 1, min(len(recordings), COLUMNS * ROWS)).round().astype(int)
    cells = [_first_frame(recordings[index]) for index in chosen]
    columns, largest = min(COLUMNS, len(cells)), np.max([cell.shape for cell in cells], 0)
    cells = [np.pad(cell, [(0, spare) for spare in largest - cell.shape]) for cell in cells]
    cells += [np.zeros_like(cells[0])] * (-len(cells) % columns)
    sheet = np.vstack([np.hstack(cells[start : start + columns]) for start in range(0, len(cells), columns)])
    path.write_bytes(cv2.imencode(".jpg", sheet, [cv2.IMWRITE_JPEG_QUALITY, 85])[1].tobytes())


def _first_frame(recording: Path) -> np.ndarray:
    video, truth = recording / "video.mp4", read_cuboids(recording / "truth.csv")
    image = next(iter(open_frames(video if video.exists() else recording / "frames"))).image
    assert image is not None
    scale = min(1, CELL_WIDTH / max(image.shape))
    image = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    for track, corners in enumerate(truth.corners[truth.t == truth.t[0]]):
        draw_cuboid(image, (corners + 0.5) * scale - 0.5, colour_of(track))
    return image
