"""The split that makes long clips affordable: a frozen body, run once per crop, and a small head."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from jaxtyping import Float, Int, UInt8
from torch import Tensor, nn

from bbtrain.datasets.tracklets import Tracklet
from bbtrain.detectors.detector import Detector
from bbtrain.detectors.finder import Finder, agreement, pool
from bbtrain.detectors.losses import Shape, best_order, voter_loss
from bbtrain.detectors.refiner import Refiner, hypothesis_loss
from bbtrain.runtime.geometry.views import Views, finder_scale

FINDER_WINDOW = 192
KEPT_VOTES = 8


class Heads(ABC):
    """The last network of a detector, which gives the corners that the filter sees."""

    network: Finder | Refiner
    crop_size: int

    @property
    def head(self) -> nn.Module:
        return self.network.head

    def views(self, tracklet: Tracklet) -> Views:
        """The virtual cameras through which this network sees a tracklet."""
        return tracklet.views

    @abstractmethod
    def body(self, crops: UInt8[Tensor, "n size size 3"], class_index: Int[Tensor, " n"]) -> Tensor:
        """All that the head needs of each crop."""

    @abstractmethod
    def shape(
        self,
        features: Tensor,
        corners: Float[Tensor, "n 8 2"],
        sides: Float[Tensor, "n 3"],
        class_index: Int[Tensor, " n"],
    ) -> tuple[Shape, Tensor]:
        """The cuboids in the crops' pixels, and their keypoint loss. The labels serve the loss alone."""


class RefinerHeads(Heads):
    network: Refiner

    def __init__(self, refiner: Refiner) -> None:
        self.network, self.crop_size = refiner, refiner.crop_size

    def body(self, crops: Tensor, class_index: Tensor) -> Tensor:
        return self.network.features(crops, class_index)

    def shape(
        self, features: Tensor, corners: Tensor, sides: Tensor, class_index: Tensor
    ) -> tuple[Shape, Tensor]:
        hypotheses = self.network.head(features)
        losses = hypothesis_loss(hypotheses, corners, sides, self.network.symmetry[class_index])
        # Clips hold no negatives, so they must not teach presence.
        return hypotheses.chosen(), losses["shape"] + losses["sector"]


class FinderHeads(Heads):
    """A window at the finder's usual scale, of which the votes for the object in its middle are kept."""

    network: Finder

    def __init__(self, finder: Finder, image_size: int) -> None:
        self.network, self.crop_size, self.image_size = finder, FINDER_WINDOW, image_size

    def views(self, tracklet: Tracklet) -> Views:
        camera = tracklet.sequence.camera
        focal = camera.fx * finder_scale(*camera.size, self.image_size) / self.crop_size
        return Views(tracklet.views.camera_from_view, np.full(len(tracklet.frames), focal))

    def body(self, crops: Tensor, class_index: Tensor) -> Tensor:
        votes = self.network.votes(crops)
        with torch.no_grad():
            shape = self.network.head(votes.features, votes.places)
            size = (shape.corners.amax(-2) - shape.corners.amin(-2)).norm(dim=-1) + 1
            off = (shape.corners.mean(-2) - self.crop_size / 2).norm(dim=-1) / size
            rank = (
                (votes.score + 1e-9).log()
                - (off / 0.15) ** 2
                - 20 * (votes.class_index != class_index[:, None])
            )
            rows = torch.arange(len(crops), device=crops.device)
            agreeing = agreement(votes, shape)[1][rows, rank.argmax(-1)]
            weight, chosen = (agreeing * (votes.score + 1e-9)).topk(KEPT_VOTES)
        features, places = votes.features[rows[:, None], chosen], votes.places[rows[:, None], chosen]
        return torch.cat([features, places, (weight / weight[:, :1])[..., None]], -1)

    def shape(
        self, features: Tensor, corners: Tensor, sides: Tensor, class_index: Tensor
    ) -> tuple[Shape, Tensor]:
        # Half precision would round the corners to half a pixel.
        with torch.autocast(features.device.type, enabled=False):
            pooled = pool(
                self.network.head(features[..., :-4], features[..., -4:-1]), features[:, None, :, -1]
            )
        shape = Shape(*(part[:, 0] for part in pooled))
        label = best_order(shape.corners, corners, sides, self.network.symmetry[class_index])
        return shape, voter_loss(shape, *label).mean()


def heads_of(detector: Detector) -> Heads:
    if detector.refiner is None:
        return FinderHeads(detector.finder, detector.image_size)
    return RefinerHeads(detector.refiner)
