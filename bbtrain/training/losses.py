"""The losses of `train` and `finetune`. Each returns its terms by name, and the module adds them up."""

from typing import Any

import torch
from torch import Tensor, nn

from bbtrain.detectors.detector import Detector
from bbtrain.filters.interface import Estimator, Measurement
from bbtrain.settings import groups as settings
from bbtrain.training.clip_filter import ClipFilter
from bbtrain.training.clips import Clips, judged, measure_clips, predict_clips
from bbtrain.training.depth_loss import depth_losses, invented_size
from bbtrain.training.heads import Heads

STILL_WITHIN = 0.1  # Lengths.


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
    """The filter's depth error over clips, with terms on single frames wherever the labels allow them."""

    def __init__(
        self,
        keypoint_weight: float = settings.DepthLoss.keypoint_weight,
        nll_weight: float = settings.DepthLoss.nll_weight,
        truncate: int | None = None,
        pose_weight: float = settings.DepthLoss.pose_weight,
        hover_weight: float = settings.DepthLoss.hover_weight,
        compile: bool | None = False,
    ) -> None:
        super().__init__()
        self.keypoint_weight, self.nll_weight, self.truncate = keypoint_weight, nll_weight, truncate
        self.pose_weight, self.hover_weight, self.compiles = pose_weight, hover_weight, compile
        self._filters: dict[Estimator, ClipFilter] = {}

    def forward(
        self, heads: Heads, estimator: Estimator, clips: Clips, size: Tensor, size_spread: float
    ) -> dict[str, Tensor]:
        found = predict_clips(heads, clips)
        lifted, measurements = measure_clips(heads, clips, found)
        if estimator not in self._filters:
            self._filters[estimator] = ClipFilter(estimator, self.truncate, bool(self.compiles))
        estimate = self._filters[estimator](measurements, size, torch.full_like(size, size_spread))
        terms = {
            "depth": depth_losses(*judged(heads, clips, estimate), self.nll_weight).mean(),
            "hover": self.hover_weight
            * (_shows_no_size(clips) * invented_size(estimate, size, size_spread)).mean(),
            "pose": self.pose_weight * _pose_error(lifted, measurements, clips),
        }
        if found.shape.corners.requires_grad:
            symmetry = heads.detector.finder.symmetry[clips.class_index.flatten()]
            labels = clips.corners.flatten(0, 1), clips.sides.flatten(0, 1), symmetry
            terms["keypoints"] = self.keypoint_weight * found.loss(*labels)
        return terms


def _shows_no_size(clips: Clips) -> Tensor:
    """Which clips have a still camera, and an object that is known to hover or move evenly along a line."""
    known, times = clips.depth.isfinite()[..., None], clips.dt.cumsum(0)[..., None]
    camera = clips.world_from_view[..., :3, 3]
    moved = (clips.offset - clips.offset[0]).nan_to_num()
    velocity = (moved * times).sum(0) / ((known * times.square()).sum(0) + 1e-9)
    strayed = torch.cat([known * (moved - velocity * times), camera - camera[0]], -1)
    return known[0, :, 0] & (strayed.norm(dim=-1).amax(0) < STILL_WITHIN * clips.length[0])


def _pose_error(lifted: Measurement, trusted: Measurement, clips: Clips) -> Tensor:
    """The errors of the normalised depth and of the thrust's direction, however the corners are numbered.

    Without true sides the depth is held where the corners put it. The head would otherwise shrink all
    depths, which pays while the size is a guess.
    """
    found, before = (each.position.norm(dim=-1) / each.sides.norm(dim=-1) for each in (trusted, lifted))
    true = clips.depth / clips.sides.norm(dim=-1)
    depth = (found / true.where(true.isfinite(), before.detach())).log()
    axis = lifted.rotation[..., 2]
    tilt = axis - clips.thrust.where(clips.thrust.isfinite(), axis.detach())
    errors = (depth.square() + 1e-4).sqrt() + (tilt.square().sum(-1) + 1e-4).sqrt()
    return errors.where(clips.seen, 0).sum() / clips.seen.sum()
