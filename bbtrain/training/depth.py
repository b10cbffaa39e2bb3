"""`finetune`: the heads and the filter's noise learn from the filter's depth error."""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from bbtrain.datasets.augment import Augmentation
from bbtrain.datasets.clips import Reel
from bbtrain.detectors.detector import Detector
from bbtrain.detectors.model import Model
from bbtrain.filters.interface import Estimator
from bbtrain.inference.engine import EstimatorFactory, estimators_for
from bbtrain.training.clips import ClipBatches, Clips, film, observe
from bbtrain.training.depth_loss import steady_depth_loss
from bbtrain.training.heads import heads_of
from bbtrain.training.lesson import Lesson, Verdict
from bbtrain.training.optimiser import parameter_groups
from bbtrain.training.rehearsal import Rehearsal

NOISE_RATE = 0.2  # On the logarithms of the noise settings.
MOST_TAKES = 8


@dataclass(frozen=True)
class DepthSettings:
    learn: str  # noise, heads or all
    clips: int
    frames: int
    truncate: int | None
    anchor: float
    honesty: float
    learning_rate: float
    size_spread: float
    crops: int
    augmentation: Augmentation


class Footage(NamedTuple):
    """What a network's body made of the training and validation tracks. Its heads may change."""

    reels: dict[str, list[Clips]]  # By motion.
    rehearsal: Rehearsal

    @classmethod
    def shoot(
        cls, detector: Detector, reels: list[Reel], rehearsal: Rehearsal, settings: DepthSettings, seed: int
    ) -> "Footage":
        heads, frozen = heads_of(detector.eval()), settings.learn != "all"
        takes = _takes(reels, settings, np.random.default_rng(seed))
        motions = {kind.name: kind.motion for kind in detector.classes}
        by_motion: dict[str, list[Clips]] = {}
        filmed = film(takes, heads, detector.classes, settings.augmentation, frozen)
        for take, clips in zip(takes, filmed, strict=True):
            by_motion.setdefault(motions[take.class_name], []).append(clips)
        return cls(by_motion, rehearsal.filmed(heads, frozen))


class DepthLesson(Lesson):
    competes_with_start = True
    validations = 6

    def __init__(
        self, start: Model, estimator: EstimatorFactory, footage: Footage, settings: DepthSettings
    ) -> None:
        super().__init__()
        self.start, self.footage, self.settings = start, footage, settings
        # In evaluation mode throughout: a clip's frames are too alike for batch statistics.
        self.detector = start.detector.eval().requires_grad_(False)
        self.estimators = nn.ModuleDict(
            {each.motion: each for each in estimators_for(self.detector, estimator)}
        )
        self.heads = heads_of(self.detector)
        self.heads.network.requires_grad_(settings.learn == "all")
        self.heads.head.requires_grad_(settings.learn != "noise")

    def batches(self, seed: int) -> ClipBatches:
        return ClipBatches(self.footage.reels, self.settings.clips, self.settings.frames, seed)

    def losses(self, batch: dict[str, tuple[Clips, Tensor]]) -> dict[str, Tensor]:
        settings, losses = self.settings, {}
        for motion, (clips, guess) in batch.items():
            measurements, anchor = observe(self.heads, clips)
            start = guess, torch.full_like(guess, settings.size_spread)
            losses[f"{motion}_depth"] = steady_depth_loss(
                self._estimator(motion),
                measurements,
                clips.depth,
                *start,
                settings.honesty,
                settings.truncate,
            )
            losses[f"{motion}_keypoints"] = settings.anchor * anchor
        # Distributed training wants a gradient for every weight, also those that no clip reaches.
        idle = (
            0
            * torch.stack(
                [weight.sum().float() for weight in self.parameters() if weight.requires_grad]
            ).sum()
        )
        return {name: loss + idle for name, loss in losses.items()}

    def parameter_groups(self) -> list[dict[str, Any]]:
        noise = {"params": list(self.estimators.parameters()), "lr": NOISE_RATE, "betas": (0.7, 0.95)}
        return [noise, *parameter_groups(self.detector, self.settings.learning_rate, backbone_share=0.3)]

    def judge(self) -> Verdict:
        figures = self.footage.rehearsal.figures(self.heads, self._estimator, self.settings.size_spread)
        return Verdict(figures["nide"], figures, [])

    def model(self) -> Model:
        noise = copy.deepcopy(self.start.noise)
        for motion in self.footage.reels:
            estimator = self._estimator(motion)
            noise.setdefault(estimator.name, {})[motion] = estimator.noise()
        return replace(self.start, noise=noise)

    def _estimator(self, motion: str) -> Estimator:
        return cast(Estimator, self.estimators[motion])


def _takes(reels: list[Reel], settings: DepthSettings, rng: np.random.Generator) -> list[Reel]:
    """Augmented reels of at most `settings.crops` frames in all: parts of many, or several takes of few."""
    takes, room = [], settings.crops
    longest = max(2 * settings.frames, settings.crops // len(reels))
    for index in np.concatenate([rng.permutation(len(reels)) for _ in range(MOST_TAKES)]):
        reel = reels[index]
        length = min(len(reel.frames), longest, room)
        if length < 2:
            break
        first = rng.integers(len(reel.frames) - length + 1)
        takes.append(reel.part(slice(first, first + length)).augmented(settings.augmentation, rng))
        room -= length
    return takes
