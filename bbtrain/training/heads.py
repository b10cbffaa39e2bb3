"""The split that makes long clips affordable: a frozen body, run once per crop, and small heads."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int, UInt8
from torch import Tensor, nn

from bbtrain.detectors.detector import Detector
from bbtrain.detectors.finder import Finder, agreement, pool
from bbtrain.detectors.losses import Shape, best_order, voter_loss
from bbtrain.detectors.refiner import Refiner, hypothesis_loss
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.views import Views, finder_scale

FINDER_WINDOW = 192
KEPT_VOTES = 8


class Prediction(NamedTuple):
    shape: Shape  # In the crops' pixels.
    summary: Float[Tensor, "n summary"]  # What the trust head reads.
    score: Float[Tensor, " n"]
    loss: Callable[[Tensor, Tensor, Tensor], Tensor]  # The keypoint loss, from corners, sides and symmetry.


class Heads(ABC):
    """The last network of a detector, which gives the corners that the filter sees."""

    crop_size: int

    def __init__(self, detector: Detector) -> None:
        self.detector = detector

    @property
    def head(self) -> nn.Module:
        return self.detector.last_network.head

    def framed(self, views: Views, camera: Camera) -> Views:
        """The virtual cameras through which this network sees what the refiner would see through `views`."""
        return views

    @abstractmethod
    def body(self, crops: UInt8[Tensor, "n size size 3"], class_index: Int[Tensor, " n"]) -> Tensor:
        """All that the head needs of each crop."""

    @abstractmethod
    def predict(self, features: Tensor) -> Prediction: ...


class RefinerHeads(Heads):
    def __init__(self, detector: Detector, refiner: Refiner) -> None:
        super().__init__(detector)
        self.network, self.crop_size = refiner, refiner.crop_size

    def body(self, crops: Tensor, class_index: Tensor) -> Tensor:
        return self.network.features(crops, class_index)

    def predict(self, features: Tensor) -> Prediction:
        hypotheses = self.network.head(features)

        def loss(*labels: Tensor) -> Tensor:
            terms = hypothesis_loss(hypotheses, *labels)
            return terms["shape"] + terms["sector"]  # Clips hold no negatives, so must not teach presence.

        return Prediction(hypotheses.chosen(), hypotheses.summary, hypotheses.presence.sigmoid(), loss)


class FinderHeads(Heads):
    """A window at the finder's usual scale, of which the votes for the object in its middle are kept."""

    def __init__(self, detector: Detector) -> None:
        super().__init__(detector)
        self.network: Finder = detector.finder
        self.crop_size = FINDER_WINDOW

    def framed(self, views: Views, camera: Camera) -> Views:
        focal = camera.fx * finder_scale(*camera.size, self.detector.image_size) / self.crop_size
        return Views(views.camera_from_view, np.full(len(views.focal), focal))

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
            weight, chosen = (agreeing * (votes.score + 1e-4)).topk(KEPT_VOTES)
        features, places = votes.features[rows[:, None], chosen], votes.places[rows[:, None], chosen]
        return torch.cat([features, places, weight[..., None]], -1)

    def predict(self, features: Tensor) -> Prediction:
        head, places, weights = self.network.head, features[..., -4:-1], features[:, None, :, -1]
        # Half precision would round the corners to half a pixel.
        with torch.autocast(features.device.type, enabled=False):
            summary = head.summary(features[..., :-4], places)
            pooled, summary = pool(head.shape(summary, places), summary, weights)
        shape = Shape(*(part[:, 0] for part in pooled))

        def loss(*labels: Tensor) -> Tensor:
            return voter_loss(shape, *best_order(shape.corners, *labels)).mean()

        return Prediction(
            shape, summary[:, 0], (weights[:, 0, 0] / self.detector.min_score).clamp(max=1), loss
        )


def heads_of(detector: Detector) -> Heads:
    return FinderHeads(detector) if detector.refiner is None else RefinerHeads(detector, detector.refiner)
