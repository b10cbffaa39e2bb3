"""`finetune`: the heads and the filter's noise learn from the filter's depth error."""

import copy
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from bbtrain.datasets.augment import Augmentation
from bbtrain.datasets.clips import Reel
from bbtrain.detectors.model import Model
from bbtrain.filters.fitting import depth_loss
from bbtrain.filters.interface import Estimator
from bbtrain.filters.sequence import run_filter
from bbtrain.training.clips import ClipBatches, Clips, film, observe
from bbtrain.training.heads import heads_of
from bbtrain.training.lesson import Lesson, Verdict
from bbtrain.training.optimiser import parameter_groups
from bbtrain.training.rehearsal import Rehearsal

NOISE_RATE = 0.1  # On the logarithms of the noise settings.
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


class DepthLesson(Lesson):
    competes_with_start = True
    validations = 6

    def __init__(
        self,
        start: Model,
        estimator: Callable[[str], Estimator],
        reels: list[Reel],
        rehearsal: Rehearsal,
        settings: DepthSettings,
        seed: int,
    ) -> None:
        super().__init__()
        self.start, self.settings, self.rehearsal = start, settings, rehearsal
        # In evaluation mode throughout: a clip's frames are too alike for batch statistics.
        self.detector = start.detector.eval().requires_grad_(False)
        self.heads = heads_of(self.detector)
        motions = {kind.name: kind.motion for kind in self.detector.classes}
        self.estimators = nn.ModuleDict(
            {motion: estimator(motion) for motion in sorted(set(motions.values()))}
        )
        frozen = settings.learn != "all"
        takes = _takes(reels, settings, np.random.default_rng(seed))
        self.filmed: dict[str, list[Clips]] = defaultdict(list)
        filmed = film(takes, self.heads, self.detector.classes, settings.augmentation, frozen)
        for take, clips in zip(takes, filmed, strict=True):
            self.filmed[motions[take.class_name]].append(clips)
        rehearsal.film(self.heads, frozen)
        self.heads.network.requires_grad_(not frozen)
        self.heads.head.requires_grad_(settings.learn != "noise")

    def batches(self, seed: int) -> ClipBatches:
        return ClipBatches(dict(self.filmed), self.settings.clips, self.settings.frames, seed)

    def losses(self, batch: dict[str, tuple[Clips, Tensor]]) -> dict[str, Tensor]:
        settings, losses = self.settings, {}
        for motion, (clips, guess) in batch.items():
            measurements, anchor = observe(self.heads, clips, steady=True)
            spread = torch.full_like(guess, settings.size_spread)
            estimate = run_filter(self._estimator(motion), measurements, guess, spread, settings.truncate)
            counted = clips.depth.isfinite() & estimate.depth.isfinite()
            losses[f"{motion}_depth"] = depth_loss(estimate, clips.depth, counted, settings.honesty)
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
        estimators = {motion: self._estimator(motion) for motion in self.estimators}
        scores = self.rehearsal.score(self.heads, estimators, self.settings.size_spread)
        summary = scores.summary()
        starts = summary["estimators"][scores.estimators[0]].values()
        figures = {
            name: float(np.mean([start[name] for start in starts]))
            for name, value in next(iter(starts)).items()
            if value is not None
        }
        return Verdict(scores.nide(), figures | {"missed_share": summary["missed_share"]}, [])

    def model(self) -> Model:
        noise = copy.deepcopy(self.start.noise)
        for motion in self.filmed:
            estimator = self._estimator(motion)
            noise.setdefault(estimator.name, {})[motion] = estimator.noise()
        return replace(self.start, noise=noise)

    def _estimator(self, motion: str) -> Estimator:
        return cast(Estimator, self.estimators[motion])


def _takes(reels: list[Reel], settings: DepthSettings, rng: np.random.Generator) -> list[Reel]:
    """Augmented reels of at most `settings.crops` frames in all: some of many reels, or a few takes of few."""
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
