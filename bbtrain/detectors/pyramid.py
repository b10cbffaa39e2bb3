"""A finder in the manner of WDRNet: a feature pyramid whose levels each take the objects of their size."""

from collections.abc import Sequence

import torch
from jaxtyping import Float, Int, UInt8
from torch import Tensor, nn
from torchvision.ops import Conv2dNormActivation, sigmoid_focal_loss

from bbtrain.datasets.batches import Windows
from bbtrain.detectors.backbone import Backbone
from bbtrain.detectors.finder import (
    CellHead,
    Cells,
    Finder,
    box_positives,
    cell_places,
    flatten_levels,
    ignored_cells,
    visible_boxes,
)
from bbtrain.runtime.geometry.cuboid import ObjectClass

STRIDES = (8, 16, 32, 64)
# A level suits objects whose diagonal spans this many of its cells, give or take OCTAVES.
CELLS_PER_OBJECT, OCTAVES = 5.0, 0.65
# Cells vote within this share of the way from an object's middle to its rim.
POSITIVE_RADIUS = 0.65
SCORE_WEIGHT = 2.0


class PyramidFinder(Finder):
    class_weights = ("classify",)

    def __init__(
        self,
        classes: Sequence[ObjectClass],
        pretrained: bool,
        backbone: str = "resnet18.a1_in1k",
        blocks_per_stage: int | None = 1,
        width: int = 96,
    ) -> None:
        super().__init__(classes)
        self.backbone = Backbone(backbone, pretrained, blocks_per_stage)
        self.lateral = nn.ModuleList(
            Conv2dNormActivation(channels, width, 1) for channels in self.backbone.channels
        )
        self.down = nn.ModuleList(
            nn.Sequential(Conv2dNormActivation(width, width, stride=2), Conv2dNormActivation(width, width))
            for _ in STRIDES[2:]
        )
        self.blend = nn.ModuleList(Conv2dNormActivation(width, width) for _ in STRIDES[:3])
        self.classify = nn.Linear(width, len(classes))
        nn.init.constant_(self.classify.bias, -4.0)
        self.head = CellHead(width)

    def cells(self, images: UInt8[Tensor, "batch height width 3"]) -> Cells:
        levels = [lateral(level) for lateral, level in zip(self.lateral, self.backbone(images), strict=True)]
        for down in self.down:
            levels.append(down(levels[-1]))
        for k in (2, 1, 0):
            above = nn.functional.interpolate(levels[k + 1], scale_factor=2.0)
            levels[k] = self.blend[k](levels[k] + above[..., : levels[k].shape[2], : levels[k].shape[3]])
        features = flatten_levels(levels)
        return Cells(self.classify(features), features, cell_places(levels, STRIDES))

    def loss(self, windows: Windows) -> dict[str, Tensor]:
        cells = self.cells(windows.images)
        owner, distance = assign(cells.places, windows)
        owned = owner >= 0
        class_index = windows.class_index.gather(1, owner.clamp(min=0)).clamp(min=0)
        targets = nn.functional.one_hot(class_index, cells.logits.shape[-1]) * owned[..., None]
        targets = targets.bool() | box_positives(cells, windows)
        voting = targets.any(-1)
        # Negatives close to an object get less weight.
        background = (distance / 1.5).clamp(max=1) ** 2 * ~ignored_cells(cells.places, windows)
        focal = sigmoid_focal_loss(cells.logits.float(), targets.float(), alpha=-1).sum(-1)
        score = (focal * torch.where(voting, 1.0, background)).sum() / voting.sum().clamp(min=8)
        return {"score": SCORE_WEIGHT * score, "shape": self.vote_loss(cells, windows, owner)[0]}


def assign(
    places: Float[Tensor, "cells 3"], windows: Windows
) -> tuple[Int[Tensor, "batch cells"], Float[Tensor, "batch cells"]]:
    """The object that each cell votes for (-1: none), and how far the nearest is, in its own radii."""
    boxes, size, shown = visible_boxes(windows)
    middle, radius = (boxes[..., :2] + boxes[..., 2:]) / 2, (boxes[..., 2:] - boxes[..., :2]) / 2
    stride = places[:, 2]
    # An object smaller than a cell is still assigned the nearest one.
    radius = torch.maximum(radius[:, :, None], 0.72 / POSITIVE_RADIUS * stride[:, None])
    distance = ((places[:, :2] - middle[:, :, None]) / radius).norm(dim=-1)
    suited = (size / CELLS_PER_OBJECT).clamp(STRIDES[0], STRIDES[-1])
    octaves = (suited[..., None] / stride).log2().abs()
    distance = distance + torch.where(octaves <= OCTAVES, 0.0, octaves + 0.1)
    distance, owner = torch.where(shown[..., None], distance, torch.inf).min(1)
    return torch.where(distance <= POSITIVE_RADIUS, owner, -1), distance
