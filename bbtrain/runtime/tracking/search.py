"""Where the finder looks in each frame. It goes tile by tile, so that no frame waits for all of it."""

from __future__ import annotations

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from ..geometry.views import finder_scale

TILE, MARGIN = 320, 32  # In the finder's pixels: the longest side of a tile, and how far it sees beyond.
SEARCH_SHARE = 0.25  # Of find_interval, while there is no track, or where one is missing.


class Tile(NamedTuple):
    """Both are left, top, right and bottom, in the frame's pixels."""

    box: np.ndarray
    core: np.ndarray  # The cores do not overlap, and reach to infinity at the frame's edges.

    def holds(self, points: np.ndarray) -> np.ndarray:
        return np.all((points >= self.core[:2]) & (points < self.core[2:]), axis=1)


class Search:
    def __init__(self, size: tuple[int, int], image_size: int, interval: float) -> None:
        self.size, self._interval = size, interval
        scale, ends = finder_scale(*size, image_size), np.array([*size, *size])
        self._whole = Tile(ends * [0, 0, 1, 1], np.array([-1, -1, 1, 1]) * np.inf)
        across, down = (np.linspace(0, side, math.ceil(side * scale / TILE) + 1) for side in size)
        self._tiles = []
        for row, column in product(range(len(down) - 1), range(len(across) - 1)):
            core = np.array([across[column], down[row], across[column + 1], down[row + 1]])
            box = (core + np.array([-1, -1, 1, 1]) * MARGIN / scale).clip(0, ends).round().astype(int)
            self._tiles.append(Tile(box, np.where(core == self._whole.box, self._whole.core, core)))
        self._phases: list[float] = []  # A tile is due at 1.

    def due(self, dt: float, has_tracks: bool, missing: np.ndarray, lost: np.ndarray) -> list[Tile]:
        """`missing` holds the middles [n, 2] of such tracks, and `lost` of those that were lost only now."""
        count = len(self._tiles)
        if not (self._interval and self._phases):
            self._phases = [index / count for index in range(count)]
            return [self._whole]
        chosen = []
        for index, tile in enumerate(self._tiles):
            hurried = not has_tracks or (len(missing) and tile.holds(missing).any())
            phase = self._phases[index] + dt / (self._interval * (SEARCH_SHARE if hurried else 1))
            self._phases[index] = phase % 1
            if phase >= 1 or (len(lost) and tile.holds(lost).any()):
                chosen.append(tile)
        return [self._whole] if len(chosen) == count else chosen
