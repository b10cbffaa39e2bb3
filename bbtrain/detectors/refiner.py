"""The refiner: one object's cuboid, from a small crop through a virtual camera aimed at it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int, UInt8
from torch import Tensor, nn
from torchvision.ops import Conv2dNormActivation

from bbtrain.datasets.batches import Crops
from bbtrain.detectors.backbone import Backbone
from bbtrain.detectors.losses import Shape, quarter_turns, shape_loss
from bbtrain.detectors.size_head import SizeHead
from bbtrain.geometry.algebra import det2
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.cuboid import EDGES, ObjectClass

# One regressor must jump somewhere between equal views, between a car's front and back, and between the
# views from above and below that share a silhouette. Near a jump it averages them into a collapsed box.
# So there is a hypothesis for each sector of viewpoints, and a classifier chooses one.
HEADINGS = 4
SECTORS = 2 * HEADINGS
EDGE_ON = 0.08  # Within this sine of the elevation, an object is seen as much from above as from below.


class Hypotheses(NamedTuple):
    presence: Float[Tensor, " n"]  # The logit that the crop is aimed at an object of its class.
    sector_logits: Float[Tensor, "n sectors"]
    shapes: Shape  # One per sector.
    summary: Float[Tensor, "n summary"]  # The last features.

    def chosen(self) -> Shape:
        sector = self.sector_logits.argmax(-1, keepdim=True)
        choice = (sector == torch.arange(SECTORS, device=sector.device)).to(self.shapes.corners.dtype)
        corners, sigma = ((part * choice[..., None, None]).sum(1) for part in self.shapes[:2])
        return Shape(corners, sigma, (self.shapes.log_sides * choice[..., None]).sum(1))


class RefinerHead(nn.Module):
    """Each cell votes for each corner, with a confidence. Small, so that long clips can train it."""

    centres: Tensor

    def __init__(self, width: int, crop_size: int) -> None:
        super().__init__()
        self.crop_size, self.summary_width = crop_size, 2 * width
        steps = torch.arange(crop_size // 16) * 16 + 7.5
        self.register_buffer("centres", torch.cartesian_prod(steps, steps).flip(-1), persistent=False)
        self.context = nn.Linear(width * len(self.centres), width)
        self.spread = nn.Linear(width, width)
        self.hidden = nn.Linear(width, width)
        self.vote_output = nn.Linear(width, SECTORS * 8 * 3)
        self.summary_output = nn.Linear(2 * width, 1 + SECTORS * (1 + 16 + 3))
        for layer in (self.vote_output, self.summary_output):
            nn.init.normal_(layer.weight, std=0.01)
            nn.init.zeros_(layer.bias)

    def forward(self, features: Float[Tensor, "n cells width"]) -> Hypotheses:
        context = nn.functional.silu(self.context(features.flatten(1)))
        hidden = nn.functional.silu(self.hidden(features) + self.spread(context)[:, None])
        # Half precision would round the corners to a quarter of a pixel.
        with torch.autocast(features.device.type, enabled=False):
            hidden, context = hidden.to(self.centres.dtype), context.to(self.centres.dtype)
            votes = self.vote_output(hidden).reshape(-1, len(self.centres), SECTORS, 8, 3)
            summary = torch.cat([context, hidden.mean(1)], -1)
            outputs = self.summary_output(summary)
        places = self.centres[:, None, None] + self.crop_size / 4 * votes[..., :2]
        corners = (places * votes[..., 2:].softmax(1)).sum(1)
        sectors = outputs[:, 1:].reshape(-1, SECTORS, 20)
        sigma = self.crop_size * (0.002 + 0.1 * sectors[..., 1:17].clamp(max=3).exp())
        shapes = Shape(corners, sigma.reshape(-1, SECTORS, 8, 2), sectors[..., 17:])
        return Hypotheses(outputs[:, 0], sectors[..., 0], shapes, summary)


class Refiner(nn.Module):
    symmetry: Tensor

    def __init__(
        self,
        classes: Sequence[ObjectClass],
        pretrained: bool,
        backbone: str = "resnet18.a1_in1k",
        blocks_per_stage: int | None = None,
        crop_size: int = 64,
        width: int = 128,
    ) -> None:
        super().__init__()
        if crop_size % 16 or not 32 <= crop_size <= 512:
            raise InputError(f"the refiner's crop_size is {crop_size}; give a multiple of 16 from 32 to 512")
        self.crop_size = crop_size
        self.register_buffer("symmetry", torch.tensor([kind.symmetry for kind in classes]), persistent=False)
        self.backbone = Backbone(backbone, pretrained, blocks_per_stage)
        self.neck = Conv2dNormActivation(self.backbone.channels[-1], width)
        self.class_bias = nn.Parameter(torch.zeros(len(classes), 1, width))
        self.place_bias = nn.Parameter(torch.zeros(1, (crop_size // 16) ** 2, width))
        self.head = RefinerHead(width, crop_size)
        self.size_head: SizeHead | None = None
        self.looks_width = self.backbone.channels[0] + self.head.summary_width

    def features(
        self, crops: UInt8[Tensor, "n size size 3"], class_index: Int[Tensor, " n"]
    ) -> Float[Tensor, "n cells width"]:
        """All that comes before the head, which fine-tuning can compute once and keep."""
        return self._cells(self.backbone(crops)[-1], class_index)

    def forward(
        self, crops: UInt8[Tensor, "n size size 3"], class_index: Int[Tensor, " n"]
    ) -> tuple[Tensor, ...]:
        """Score, corners and sigma in the crop's pixels, sides, appearance and, with a size head, looks."""
        return self.summarised(crops, class_index)[:-1]

    def summarised(self, crops: Tensor, class_index: Tensor) -> tuple[Tensor, ...]:
        """The outputs, and then the head's last features."""
        hypotheses, appearance = self._look(crops, class_index)
        shape, score = hypotheses.chosen(), hypotheses.presence.sigmoid()
        outputs = [score, shape.corners, shape.sigma, shape.sides, appearance]
        if self.size_head is not None:
            outputs.append(self.size_head(torch.cat([appearance, hypotheses.summary], -1), class_index))
        return *outputs, hypotheses.summary

    def _look(self, crops: Tensor, class_index: Tensor) -> tuple[Hypotheses, Tensor]:
        (fine, coarse), rim = self.backbone(crops), self.crop_size // 32
        # Early features tell one object from another. The later ones have learned to tell only its pose.
        return self.head(self._cells(coarse, class_index)), fine[..., rim:-rim, rim:-rim].mean((2, 3))

    def _cells(self, coarse: Tensor, class_index: Tensor) -> Tensor:
        return self.neck(coarse).flatten(2).transpose(1, 2) + self.class_bias[class_index] + self.place_bias

    def loss(self, crops: Crops) -> dict[str, Tensor]:
        hypotheses, appearance = self._look(crops.images, crops.class_index)
        labels = crops.corners, crops.sides, self.symmetry[crops.class_index]
        terms = hypothesis_loss(hypotheses, *labels, crops.present, crops.emphasis)
        if self.size_head is not None:
            features = torch.cat([appearance, hypotheses.summary], -1)
            terms["size"] = self.size_head.loss(features, crops.class_index, crops.diagonal)
        return terms


def hypothesis_loss(
    hypotheses: Hypotheses,
    corners: Float[Tensor, "n 8 2"],
    sides: Float[Tensor, "n 3"],
    symmetry: Int[Tensor, " n"],
    present: Bool[Tensor, " n"] | None = None,
    emphasis: Float[Tensor, " n"] | None = None,
) -> dict[str, Tensor]:
    """Each sector learns the equal corner order that suits it best.

    A crop with no corners trains presence alone, and is a negative unless `present` says otherwise.
    """
    posed = corners.isfinite().flatten(1).any(1)
    present = posed if present is None else present
    corners, sides, penalty = quarter_turns(corners, sides, symmetry)
    heading, elevation = _viewpoint(corners, sides)
    sectors = torch.arange(SECTORS, device=corners.device)
    spacing = 2 * math.pi / HEADINGS / symmetry[:, None]
    centres = (sectors % HEADINGS * spacing)[..., None]
    distance = (heading[:, None] - centres + math.pi) % (2 * math.pi) - math.pi
    distance, turn = (distance.abs() + penalty[:, None]).min(-1)
    distance, rows = distance / spacing, torch.arange(len(turn), device=turn.device)[:, None]
    facing = elevation[:, :1] / EDGE_ON * (1 - 2 * (sectors // HEADINGS))
    # Sectors overlap, so that choosing the neighbour of the right one costs nothing.
    shape_weight = (2.5 - 2 * distance).clamp(0, 1) * (2 + facing).clamp(0, 1) * posed[:, None]
    sector_target = (1 - distance).clamp(min=0) * (0.5 + facing / 2).clamp(0, 1) * posed[:, None]
    shape = shape_loss(hypotheses.shapes, corners[rows, turn], sides[rows, turn])
    choice = -(sector_target * hypotheses.sector_logits.log_softmax(-1)).sum()
    presence = nn.functional.binary_cross_entropy_with_logits(
        hypotheses.presence, present.to(shape.dtype), emphasis
    )
    return {
        "shape": (shape * shape_weight).sum() / shape_weight.sum().clamp(min=1),
        "sector": 0.5 * choice / posed.sum().clamp(min=1),
        "presence": presence,
    }


def _viewpoint(
    corners: Float[Tensor, "*batch 8 2"], sides: Float[Tensor, "*batch 3"]
) -> tuple[Float[Tensor, "*batch"], Float[Tensor, "*batch"]]:
    """The object's heading as the viewer sees it, and the sine of the elevation, from the corners alone."""
    start, end = torch.tensor(EDGES, device=corners.device).T
    edges = (corners[..., end, :] - corners[..., start, :]).unflatten(-2, (3, 4)).nanmean(-2)
    axes = edges.nan_to_num() / sides.nan_to_num(1.0)[..., None]
    scale = axes.square().sum((-1, -2)).clamp(min=1e-12) / 2
    return torch.atan2(axes[..., 0, 0], axes[..., 1, 0]), det2(axes[..., :2, :]) / scale
