"""What all finders share: cells of a feature map vote for cuboids, and agreeing votes are pooled."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int, UInt8
from torch import Tensor, nn

from bbtrain.datasets.batches import IGNORE_STRIDE, Windows
from bbtrain.detectors.losses import Shape, best_order, known_bounds, voter_loss
from bbtrain.runtime.geometry.cuboid import ObjectClass

MAX_VOTES = 384
MAX_OBJECTS = 64
SAME_OBJECT_IOU = 0.45
# Votes further apart than this share of the object's size number the corners from another side.
SAME_ORDER_DISTANCE = 0.15
# An object with less than this share of its rectangle in the window is ignored by the loss.
MIN_VISIBLE = 0.2
# A 2D box gets this many positive cells, on the levels at which its diagonal spans this range of cells.
BOX_POSITIVES, CELLS_PER_BOX = 3, (3.0, 16.0)


class Cells(NamedTuple):
    """Every cell of every level of a finder's feature maps."""

    logits: Float[Tensor, "batch cells classes"]
    features: Float[Tensor, "batch cells channels"]
    places: Float[Tensor, "cells 3"]  # Anchor points: the centre's pixel, and the stride.


class Votes(NamedTuple):
    """The best-scoring cells, best first."""

    score: Float[Tensor, "*batch votes"]
    class_index: Int[Tensor, "*batch votes"]
    features: Float[Tensor, "*batch votes channels"]
    places: Float[Tensor, "*batch votes 3"]


class CellHead(nn.Module):
    """One cell's vote: corners, their standard deviations and the sides' ratios."""

    def __init__(self, channels: int, width: int = 128) -> None:
        super().__init__()
        self.summary_width, self.hidden = width, nn.Linear(channels + 1, width)
        self.output = nn.Linear(width, 16 + 16 + 3)
        nn.init.normal_(self.output.weight, std=0.01)
        nn.init.zeros_(self.output.bias)

    def summary(self, features: Tensor, places: Tensor) -> Float[Tensor, "*batch summary"]:
        level = (places[..., 2:] / 16).log()
        return nn.functional.silu(self.hidden(torch.cat([features, level], -1)))

    def forward(self, features: Float[Tensor, "*batch channels"], places: Float[Tensor, "*batch 3"]) -> Shape:
        return self.shape(self.summary(features, places), places)

    def shape(self, summary: Tensor, places: Tensor) -> Shape:
        raw = self.output(summary).to(places.dtype)
        stride, pairs = places[..., None, 2:], (*raw.shape[:-1], 8, 2)
        corners = places[..., None, :2] + 2 * stride * raw[..., :16].reshape(pairs)
        sigma = stride * (0.01 + raw[..., 16:32].reshape(pairs).clamp(max=5).exp())
        return Shape(corners, sigma, raw[..., 32:])


class Finder(nn.Module, ABC):
    """Looks at a whole frame. A subclass gives the cells and a loss, and sets `head`."""

    head: CellHead
    class_weights: tuple[str, ...] = ()  # Parts of the names of the weights that have a row per class.
    symmetry: Tensor

    def __init__(self, classes: Sequence[ObjectClass]) -> None:
        super().__init__()
        self.register_buffer("symmetry", torch.tensor([kind.symmetry for kind in classes]), persistent=False)

    @abstractmethod
    def cells(self, images: UInt8[Tensor, "batch height width 3"]) -> Cells: ...

    @abstractmethod
    def loss(self, windows: Windows) -> dict[str, Tensor]:
        """Named terms, to be added up."""

    def forward(self, images: UInt8[Tensor, "batch height width 3"]) -> tuple[Tensor, ...]:
        """Score, class index, corners, sigma and sides of MAX_OBJECTS objects; spare rows score 0."""
        return self.summarised(images)[:-1]

    def summarised(self, images: Tensor) -> tuple[Tensor, ...]:
        """The outputs, and then the head's last features, pooled as the votes are."""
        votes = self.votes(images)
        summary = self.head.summary(votes.features, votes.places)
        shape = self.head.shape(summary, votes.places)
        same_object, agreeing = agreement(votes, shape)
        rank = torch.arange(MAX_VOTES, device=images.device)
        suppressed = (same_object & (rank < rank[:, None])).float().amax(-1)
        score, kept = (votes.score * (1 - suppressed)).topk(MAX_OBJECTS)
        weights = _rows(agreeing.float(), kept) * (votes.score[:, None] + 1e-9)
        pooled, summary = pool(shape, summary.float(), weights)
        return score, votes.class_index.gather(1, kept), pooled.corners, pooled.sigma, pooled.sides, summary

    def votes(self, images: UInt8[Tensor, "batch height width 3"]) -> Votes:
        cells = self.cells(images)
        logit, class_index = cells.logits.float().max(-1)
        # Padded, since a small frame has fewer cells than votes; the spare ones repeat the first.
        score, index = nn.functional.pad(logit.sigmoid(), (MAX_VOTES, 0)).topk(MAX_VOTES)
        index = (index - MAX_VOTES).clamp(min=0)
        return Votes(score, class_index.gather(1, index), _rows(cells.features, index), cells.places[index])

    def vote_loss(
        self, cells: Cells, windows: Windows, owner: Int[Tensor, "batch cells"]
    ) -> tuple[Tensor, Float[Tensor, "votes 8 2"], Float[Tensor, "votes 8 2"]]:
        """The loss of the cells assigned to an object (`owner`; -1: none), their corners, and the labels'."""
        image, cell = (owner >= 0).nonzero(as_tuple=True)
        label = image, owner[image, cell]
        shape = self.head(cells.features[image, cell], cells.places[cell])
        symmetry = self.symmetry[windows.class_index[label]]
        corners, sides = best_order(shape.corners, windows.corners[label], windows.sides[label], symmetry)
        return voter_loss(shape, corners, sides).sum() / max(len(cell), 1), shape.corners, corners


def agreement(votes: Votes, shape: Shape) -> tuple[Bool[Tensor, "*batch v v"], Bool[Tensor, "*batch v v"]]:
    """Which pairs of votes mean the same object, and which of those also number its corners alike."""
    low, high = shape.corners.amin(-2), shape.corners.amax(-2)
    area = (high[..., 0] - low[..., 0]) * (high[..., 1] - low[..., 1])
    across, down = (
        (
            torch.minimum(end[..., None], end[..., None, :])
            - torch.maximum(start[..., None], start[..., None, :])
        )
        for start, end in zip(low.unbind(-1), high.unbind(-1), strict=True)
    )
    shared = across.clamp(min=0) * down.clamp(min=0)
    overlapping = shared >= SAME_OBJECT_IOU * (area[..., None] + area[..., None, :] - shared)
    same_object = overlapping & (votes.class_index[..., None] == votes.class_index[..., None, :])
    outline = (shape.corners - (low + high)[..., None, :] / 2).flatten(-2)
    squares = (outline * outline).sum(-1)
    distance = squares[..., None] + squares[..., None, :] - 2 * outline @ outline.transpose(-1, -2)
    limit = 8 * SAME_ORDER_DISTANCE**2 * ((high - low) ** 2).sum(-1) + 1e-3
    return same_object, same_object & (distance <= limit[..., None])


def pool(
    shape: Shape, summary: Tensor, weights: Float[Tensor, "*batch objects votes"]
) -> tuple[Shape, Tensor]:
    """Each object's votes and their features, averaged by weight; the corners by inverse variance too.

    Neighbouring cells have correlated errors, so sigma is their typical one, not that of a mean.
    """
    weights = weights / weights.sum(-1, keepdim=True).clamp(min=1e-20)
    precision = shape.sigma.flatten(-2) ** -2
    total = (weights @ precision).clamp(min=1e-20)
    corners = weights @ (precision * shape.corners.flatten(-2)) / total
    pairs = (*total.shape[:-1], 8, 2)
    return Shape(
        corners.reshape(pairs), total.rsqrt().reshape(pairs), weights @ shape.log_sides
    ), weights @ summary


def flatten_levels(levels: Sequence[Tensor]) -> Float[Tensor, "batch cells channels"]:
    return torch.cat([level.flatten(2).transpose(1, 2) for level in levels], 1)


def cell_places(levels: Sequence[Tensor], strides: Sequence[int]) -> Float[Tensor, "cells 3"]:
    places = []
    for level, stride in zip(levels, strides, strict=True):
        down, across = (torch.arange(size, device=level.device).float() for size in level.shape[2:])
        across, down = across + 0 * down[:, None], down[:, None] + 0 * across
        centres = torch.stack([across, down], -1).reshape(-1, 2) * stride + (stride - 1) / 2
        places.append(torch.cat([centres, 0 * centres[:, :1] + stride], -1))
    return torch.cat(places)


def visible_boxes(
    windows: Windows,
) -> tuple[Float[Tensor, "batch objects 4"], Float[Tensor, "batch objects"], Bool[Tensor, "batch objects"]]:
    """Each object's rectangle cut to its window, its uncut size, and whether enough of it shows."""
    low, high = known_bounds(windows.corners, ~windows.corners.isnan())
    extent, side = (high - low).clamp(min=1e-3), windows.images.shape[1]
    low, high = low.clamp(0, side - 1), high.clamp(0, side - 1)
    shown = (high - low).clamp(min=0).prod(-1) / extent.prod(-1).clamp(max=side**2)
    return (
        torch.cat([low, high], -1),
        extent.norm(dim=-1),
        (windows.class_index >= 0) & (shown > MIN_VISIBLE),
    )


def cells_inside(
    places: Float[Tensor, "cells 3"], boxes: Float[Tensor, "batch objects 4"]
) -> Bool[Tensor, "batch objects cells"]:
    return ((places[:, :2] >= boxes[..., None, :2]) & (places[:, :2] <= boxes[..., None, 2:])).all(-1)


def box_positives(cells: Cells, windows: Windows) -> Bool[Tensor, "batch cells classes"]:
    """The positive cells of the objects that have only a 2D box.

    A box may be loose, and does not say where in it the object is. So its best-scoring cells are taken,
    which are those that look most like the objects with cuboids; the others are ignored.
    """
    logits, (centres, stride) = cells.logits.detach().float(), cells.places.split([2, 1], -1)
    positives = torch.zeros_like(logits, dtype=torch.bool)
    image, row = (windows.box_classes >= 0).nonzero(as_tuple=True)
    (low, high), class_index = windows.boxes[image, row, None].split(2, -1), windows.box_classes[image, row]
    middle, side = (low + high) / 2, windows.images.shape[1]
    distance = ((centres - middle) / torch.maximum((high - low) / 2, 0.75 * stride)).norm(dim=-1)
    size = (high - low).norm(dim=-1).clamp(CELLS_PER_BOX[0] * stride.min(), CELLS_PER_BOX[1] * stride.max())
    suited = (size >= CELLS_PER_BOX[0] * stride.T) & (size <= CELLS_PER_BOX[1] * stride.T)
    whole = ((low > -0.25 * (high - low)) & (high < side + 0.25 * (high - low))).all(-1)
    priority = (logits[image, :, class_index] - 2 * distance**2).where(
        suited & whole & (distance <= 1), -torch.inf
    )
    best, cell = priority.topk(BOX_POSITIVES)
    box, rank = best.isfinite().nonzero(as_tuple=True)
    positives[image[box], cell[box, rank], class_index[box]] = True
    return positives


def ignored_cells(places: Float[Tensor, "cells 3"], windows: Windows) -> Bool[Tensor, "batch cells"]:
    """Cells that must not count as background: in an ignore region, or on a barely visible object."""
    column, row = (places[:, :2] / IGNORE_STRIDE).long().clamp(max=windows.ignore.shape[1] - 1).unbind(-1)
    boxes, _, shown = visible_boxes(windows)
    return windows.ignore[:, row, column] | (cells_inside(places, boxes) & ~shown[..., None]).any(1)


def _rows(table: Float[Tensor, "batch rows columns"], index: Int[Tensor, "batch n"]) -> Tensor:
    return table.gather(1, index[..., None].expand(-1, -1, table.shape[-1]))
