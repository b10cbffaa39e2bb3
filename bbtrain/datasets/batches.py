"""Training batches: windows for the finder and crops for the refiner, drawn afresh for every step."""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np
import torch
from jaxtyping import Bool, Float, Int, UInt8
from torch import Tensor

from bbtrain.datasets.appearance import restyle
from bbtrain.datasets.augment import Augmentation, Reshoot, renumbered
from bbtrain.datasets.corpus import Corpus, Shot
from bbtrain.formats.cuboid import apparent_size, bounding_boxes, box_iou
from bbtrain.runtime.views import Views, aim, cut, finder_scale, misaimed

IGNORE_STRIDE = 4
# Decoding a frame costs more than cutting from it, so each gives a few crops.
CROPS_PER_FRAME = 4
NEGATIVE_SHARE = 0.1
# How far a crop is off: in shares of its side, and in the logarithm of its scale.
CROP_SHIFT, CROP_SCALE = 0.06, 0.13


class Windows(NamedTuple):
    """Parts of frames with all their objects. Rows are padded with class -1; unknown values are NaN."""

    images: UInt8[Tensor, "batch side side 3"]
    corners: Float[Tensor, "batch objects 8 2"]
    sides: Float[Tensor, "batch objects 3"]
    class_index: Int[Tensor, "batch objects"]
    ignore: Bool[Tensor, "batch rows columns"]


class Crops(NamedTuple):
    """One object each, in the crop's pixels. A crop that misses its class has NaN for all corners."""

    images: UInt8[Tensor, "n size size 3"]
    corners: Float[Tensor, "n 8 2"]
    sides: Float[Tensor, "n 3"]
    class_index: Int[Tensor, " n"]


@dataclass(frozen=True)
class BatchShape:
    windows: int
    window_size: int
    image_size: int
    crops: int
    crop_size: int


class Batches(torch.utils.data.Dataset):
    """Item n is the batch of step n: a function of the seed and n alone, so runs repeat and resume."""

    def __init__(self, corpus: Corpus, shape: BatchShape, augmentation: Augmentation, seed: int) -> None:
        self.corpus, self.shape, self.augmentation, self.seed = corpus, shape, augmentation, seed

    def __getitem__(self, step: int) -> dict[str, Windows | Crops]:
        rng = np.random.default_rng([self.seed, step])
        batch: dict[str, Windows | Crops] = {}
        shots: list[Shot] = []
        if self.shape.crops:
            shots = [
                self.corpus.draw(rng, labelled=True) for _ in range(-(-self.shape.crops // CROPS_PER_FRAME))
            ]
            parts = zip(*(self._crops(shot, rng) for shot in shots), strict=True)
            batch["refiner"] = Crops(*(_tensor(np.concatenate(part)[: self.shape.crops]) for part in parts))
        if self.shape.windows:
            # Now and then the windows are twice as wide, so that large objects are also seen whole.
            wide = rng.random() < 0.2
            count = max(2, self.shape.windows // 3) if wide else self.shape.windows
            side = self.shape.window_size * (2 if wide else 1)
            shots = shots[: count // 2]
            shots += [self.corpus.draw(rng) for _ in range(count - len(shots))]
            batch["finder"] = _padded([self._window(shot, side, rng) for shot in shots])
        return batch

    def _window(self, shot: Shot, side: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        size = np.array(shot.camera.size)
        zoom = finder_scale(*shot.camera.size, self.shape.image_size) * self.augmentation.zoom ** rng.uniform(
            -1, 1
        )
        middle, reach = rng.uniform(0, size), side / 2 / zoom
        if len(shot.corners) and rng.random() < 0.8:
            middle = (
                np.nanmean(shot.corners[rng.integers(len(shot.corners))], 0)
                + rng.uniform(-0.8, 0.8, 2) * reach
            )
        margin = np.minimum(0.8 * reach, size / 2)
        turn = self.augmentation.turn(rng, pan=self.augmentation.roll / 3)
        view = Reshoot.window(shot.camera, turn, zoom, middle.clip(margin, size - margin), side)
        corners = view.corners(shot.corners)
        ignore = np.zeros((side // IGNORE_STRIDE,) * 2, np.uint8)
        for box in shot.ignore:
            outline = view.pixels(box[[[0, 1], [2, 1], [2, 3], [0, 3]]].clip(0, size)) / IGNORE_STRIDE
            outline = outline[np.isfinite(outline).all(1)].clip(-1e4, 1e4).astype(np.int32)
            if len(outline):
                cv2.fillConvexPoly(ignore, outline, (1,))
        kept = box_iou(bounding_boxes(corners), np.array([[0, 0, side, side]]))[:, 0] > 0
        image = restyle(view.image(shot.image), corners[kept], self.augmentation, rng)
        return image, corners[kept], shot.sides[kept], shot.class_index[kept], ignore > 0

    def _crops(self, shot: Shot, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        chosen, size = np.resize(rng.permutation(len(shot.corners)), CROPS_PER_FRAME), self.shape.crop_size
        aimed_at, negative = shot.corners[chosen], np.zeros(CROPS_PER_FRAME, bool)
        for k in np.flatnonzero(rng.random(CROPS_PER_FRAME) < NEGATIVE_SHARE):
            aimed_at[k], negative[k] = _decoy(shot, chosen[k], rng)
        turn = np.array([self.augmentation.turn(rng) for _ in chosen])
        # From the near-perfect aim of a second look to the rough one of a finder.
        errors = rng.normal(size=(CROPS_PER_FRAME, 3)) * rng.uniform(0.3, 1.5, (CROPS_PER_FRAME, 1))
        views = misaimed(
            aim(shot.camera.unproject(aimed_at), turn), errors * [CROP_SHIFT, CROP_SHIFT, CROP_SCALE]
        )
        # A slight stretch stands in for the viewpoints between those that were photographed.
        stretch = np.tile(np.eye(3), (CROPS_PER_FRAME, 1, 1))
        stretch[:, :2, :2] += self.augmentation.stretch * rng.normal(size=(CROPS_PER_FRAME, 2, 2)).clip(-2, 2)
        crops = cut(shot.image, shot.camera, Views(views.camera_from_view @ stretch, views.focal), size)
        back = Views(views.camera_from_view @ np.linalg.inv(stretch).swapaxes(1, 2), views.focal)
        corners = renumbered(back.pixels(shot.camera.unproject(shot.corners[chosen]), size), turn)
        framed = back.pixels(shot.camera.unproject(aimed_at), size)
        images = [
            restyle(crop, own[None], self.augmentation, rng) for crop, own in zip(crops, framed, strict=True)
        ]
        corners[negative] = np.nan
        return np.array(images), corners, shot.sides[chosen], shot.class_index[chosen]


def _decoy(shot: Shot, index: int, rng: np.random.Generator) -> tuple[np.ndarray, bool]:
    """Corners like an object's, at a place where none of its class is; its own if no such place is found."""
    own, alike = shot.corners[index], shot.class_index == shot.class_index[index]
    taken = np.vstack([bounding_boxes(shot.corners[alike]), shot.ignore])
    for _ in range(5):
        middle = np.nanmean(shot.corners[rng.integers(len(shot.corners))], 0)
        if rng.random() < 0.6:
            middle = middle + rng.normal(size=2) * apparent_size(own) * rng.choice([0.7, 3])
        moved = (own - np.nanmean(own, 0)) * np.exp(rng.normal() * 0.6) + middle.clip(0, shot.camera.size)
        if box_iou(bounding_boxes(moved[None]), taken).max() < 0.15:
            return moved, True
    return own, False


def _padded(windows: list[tuple[np.ndarray, ...]]) -> Windows:
    images, corners, sides, class_index, ignore = zip(*windows, strict=True)
    most = max(1, *map(len, corners))

    def stacked(rows: tuple[np.ndarray, ...], fill: float) -> Tensor:
        table = np.full((len(rows), most, *rows[0].shape[1:]), fill)
        for slot, row in zip(table, rows, strict=True):
            slot[: len(row)] = row
        return _tensor(table)

    labels = stacked(corners, np.nan), stacked(sides, np.nan), stacked(class_index, -1)
    return Windows(_tensor(np.array(images)), *labels, _tensor(np.array(ignore)))


def _tensor(values: np.ndarray) -> Tensor:
    tensor = torch.from_numpy(values)
    return tensor.float() if tensor.is_floating_point() else tensor
