"""Training batches: windows for the finder and crops for the refiner, drawn afresh for every step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np
import torch
from jaxtyping import Bool, Float, Int, UInt8
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from bbtrain.datasets.appearance import restyle
from bbtrain.datasets.augment import Augmentation, VirtualCamera, renumbered
from bbtrain.datasets.training_set import Sample, TrainingSet
from bbtrain.runtime.geometry.cuboid import apparent_size, bounding_boxes, box_iou
from bbtrain.runtime.geometry.views import Views, aim, cut, finder_scale, misaimed

IGNORE_STRIDE = 4
# Decoding a frame costs more than cutting from it, so each gives a few crops.
CROPS_PER_FRAME = 4
# Frames with boxes give more crops of background, or their look alone would say that something is present.
NEGATIVE_SHARE, BOX_NEGATIVE_SHARE = 0.1, 0.4
# How far a crop is off: in shares of its side, and in the logarithm of its scale.
CROP_SHIFT, CROP_SCALE = 0.06, 0.13
# A box may be loose, so its crops frame from this share of it to this.
BOX_FRAMING = (0.4, 1.2)
SEARCH_SIZE = 448  # The side of the window that is searched for false detections.


class Windows(NamedTuple):
    """Parts of frames with all their objects. Rows are padded with class -1; unknown values are NaN.

    Objects without a cuboid have `boxes`, which `ignore` also covers.
    """

    images: UInt8[Tensor, "batch side side 3"]
    corners: Float[Tensor, "batch objects 8 2"]
    sides: Float[Tensor, "batch objects 3"]
    class_index: Int[Tensor, "batch objects"]
    ignore: Bool[Tensor, "batch rows columns"]
    boxes: Float[Tensor, "batch boxes 4"] = torch.zeros(0, 0, 4)
    box_classes: Int[Tensor, "batch boxes"] = torch.zeros(0, 0, dtype=torch.int64)

    @staticmethod
    def joined(parts: Sequence["Windows"]) -> "Windows":
        """Windows of one size in one batch, with at least a row of each kind."""

        def stacked(tables: tuple[Tensor, ...]) -> Tensor:
            if tables[0].dtype in (torch.uint8, torch.bool):
                return torch.cat(tables)
            rows, fill = (
                [row for table in tables for row in table],
                torch.nan if tables[0].is_floating_point() else -1,
            )
            spare = tables[0].new_full((1, *tables[0].shape[2:]), fill)
            return pad_sequence([*rows, spare], batch_first=True, padding_value=fill)[:-1]

        return Windows(*map(stacked, zip(*parts, strict=True)))


class Crops(NamedTuple):
    """One object each, in the crop's pixels. Corners are NaN where it is absent, or has only a box."""

    images: UInt8[Tensor, "n size size 3"]
    corners: Float[Tensor, "n 8 2"]
    sides: Float[Tensor, "n 3"]
    class_index: Int[Tensor, " n"]
    present: Bool[Tensor, " n"]
    emphasis: Float[Tensor, " n"]  # The weight of its presence in the loss.
    diagonal: Float[Tensor, " n"]  # In metres, where the label has them.


@dataclass(frozen=True)
class BatchShape:
    windows: int
    window_size: int
    image_size: int
    crops: int
    crop_size: int
    search_every: int = 0


class Batches(torch.utils.data.Dataset):
    """Item n is the batch of step n: a function of the seed and n alone, so runs repeat and resume."""

    def __init__(self, corpus: TrainingSet, shape: BatchShape, augmentation: Augmentation, seed: int) -> None:
        self.corpus, self.shape, self.augmentation, self.seed = corpus, shape, augmentation, seed

    def __getitem__(self, step: int) -> dict[str, Windows | Crops]:
        rng = np.random.default_rng([self.seed, step])
        batch: dict[str, Windows | Crops] = {}
        shots: list[Sample] = []
        if self.shape.crops:
            shots = [
                self.corpus.draw(rng, "occupied") for _ in range(-(-self.shape.crops // CROPS_PER_FRAME))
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
            batch["finder"] = Windows.joined(
                [self._window(shot, side, self.augmentation, rng) for shot in shots]
            )
        if self.shape.search_every and (step + 1) % self.shape.search_every == 0:
            shot = self.corpus.draw(
                rng, "empty" if self.corpus.has_empty_footage and rng.random() < 0.4 else "any"
            )
            side, plain = (
                max(SEARCH_SIZE, 2 * self.shape.window_size),
                replace(self.augmentation, background=0),
            )
            batch["search"] = Windows.joined([self._window(shot, side, plain, rng)])
        return batch

    def _window(self, shot: Sample, side: int, styling: Augmentation, rng: np.random.Generator) -> Windows:
        size, objects = np.array(shot.camera.size), np.concatenate([shot.corners, shot.boxes])
        zoom = finder_scale(*shot.camera.size, self.shape.image_size) * self.augmentation.zoom ** rng.uniform(
            -1, 1
        )
        middle, reach = rng.uniform(0, size), side / 2 / zoom
        if len(objects) and rng.random() < 0.8:
            middle = np.nanmean(objects[rng.integers(len(objects))], 0) + rng.uniform(-0.8, 0.8, 2) * reach
        margin = np.minimum(0.8 * reach, size / 2)
        turn = self.augmentation.turn(rng, pan=self.augmentation.roll / 3)
        view = VirtualCamera.window(shot.camera, turn, zoom, middle.clip(margin, size - margin), side)
        corners, boxes = view.corners(shot.corners), view.pixels(shot.boxes)
        ignore = np.zeros((side // IGNORE_STRIDE,) * 2, np.uint8)
        for box in np.vstack([shot.ignore, bounding_boxes(shot.boxes)]):
            outline = view.pixels(box[[[0, 1], [2, 1], [2, 3], [0, 3]]].clip(0, size)) / IGNORE_STRIDE
            outline = outline[np.isfinite(outline).all(1)].clip(-1e4, 1e4).astype(np.int32)
            if len(outline):
                cv2.fillConvexPoly(ignore, outline, (1,))
        kept = box_iou(bounding_boxes(corners), np.array([[0, 0, side, side]]))[:, 0] > 0
        seen = box_iou(bounding_boxes(boxes), np.array([[0, 0, side, side]]))[:, 0] > 0
        image = restyle(view.image(shot.image), np.concatenate([corners[kept], boxes[seen]]), styling, rng)
        labels = corners[kept], shot.sides[kept], shot.class_index[kept]
        parts = image, *labels, ignore > 0, bounding_boxes(boxes[seen]), shot.box_classes[seen]
        return Windows(*(_tensor(part[None]) for part in parts))

    def _crops(self, shot: Sample, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        cuboids, shot = len(shot.corners), _with_boxes_as_cuboids(shot)
        chosen, size = np.resize(rng.permutation(len(shot.corners)), CROPS_PER_FRAME), self.shape.crop_size
        aimed_at, negative, boxed = shot.corners[chosen], np.zeros(CROPS_PER_FRAME, bool), chosen >= cuboids
        for k in np.flatnonzero(boxed):
            middle = aimed_at[k].mean(0)
            aimed_at[k] = middle + (aimed_at[k] - middle) * np.exp(rng.uniform(*np.log(BOX_FRAMING)))
        for k in np.flatnonzero(
            rng.random(CROPS_PER_FRAME) < np.where(boxed, BOX_NEGATIVE_SHARE, NEGATIVE_SHARE)
        ):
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
        corners[negative | boxed] = np.nan
        labels = corners, shot.sides[chosen], shot.class_index[chosen]
        diagonal = np.where(negative, np.nan, shot.diagonals[chosen])
        return np.array(images), *labels, ~negative, np.ones(CROPS_PER_FRAME), diagonal


def _with_boxes_as_cuboids(shot: Sample) -> Sample:
    return shot._replace(
        corners=np.concatenate([shot.corners, shot.boxes]),
        sides=np.vstack([shot.sides, np.full((len(shot.boxes), 3), np.nan)]),
        diagonals=np.r_[shot.diagonals, np.full(len(shot.boxes), np.nan)],
        class_index=np.concatenate([shot.class_index, shot.box_classes]),
    )


def _decoy(shot: Sample, index: int, rng: np.random.Generator) -> tuple[np.ndarray, bool]:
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


def _tensor(values: np.ndarray) -> Tensor:
    tensor = torch.from_numpy(values)
    return tensor.float() if tensor.is_floating_point() else tensor
