"""The losses of `train` and `finetune`. Each returns its terms by name, and the module adds them up."""

from typing import Any

import torch
from torch import Tensor, nn

from bbtrain.detectors.detector import Detector
from bbtrain.filters.interface import Estimator
from bbtrain.training.depth_loss import steady_depth_loss
from bbtrain.training.features import Clips, measure_clips
from bbtrain.training.heads import Heads


class KeypointLoss(nn.Module):
    def __init__(self, finder_weight: float = 1.0, refiner_weight: float = 1.0) -> None:
        super().__init__()
        self.weights = {"finder": finder_weight, "refiner": refiner_weight}

    def forward(self, detector: Detector, batch: dict[str, Any]) -> dict[str, Tensor]:
        return {
            f"{network}_{name}": self.weights[network] * term
            for network, part in batch.items()
            for name, term in getattr(detector, network).loss(part).items()
        }


class DepthLoss(nn.Module):
    def __init__(
        self, keypoint_weight: float = 0.1, nll_weight: float = 0.05, truncate: int | None = None
    ) -> None:
        super().__init__()
        self.keypoint_weight, self.nll_weight, self.truncate = keypoint_weight, nll_weight, truncate

    def forward(
        self, heads: Heads, estimator: Estimator, clips: Clips, size: Tensor, size_spread: float
    ) -> dict[str, Tensor]:
        measurements, keypoint_loss = measure_clips(heads, clips)
        guess = size, torch.full_like(size, size_spread)
        depth = steady_depth_loss(
            estimator, measurements, clips.depth, *guess, self.nll_weight, self.truncate
        )
        return {"depth": depth, "keypoints": self.keypoint_weight * keypoint_loss}
