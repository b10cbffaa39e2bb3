"""The Lightning modules of `train` and `finetune`."""

import copy
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from bbtrain.datasets.dataset import Sequence
from bbtrain.detectors.model import Model, save_model
from bbtrain.evaluation.detection import Cases, DetectionScores, score_detections
from bbtrain.filters.interface import Estimator
from bbtrain.filters.registry import build_estimator
from bbtrain.inference.engine import EstimatorFactory, estimators_for
from bbtrain.reports.training import flat_numbers
from bbtrain.runtime.errors import InputError
from bbtrain.settings.training import Finetune, Train
from bbtrain.training.clips import ClipBatch, Clips, predict_clips
from bbtrain.training.hard_negatives import with_hard_negatives
from bbtrain.training.heads import heads_of
from bbtrain.training.held_out import Baseline, HeldOutTracks, figures_of
from bbtrain.training.losses import DepthLoss, KeypointLoss
from bbtrain.training.metrics import THRESHOLDS, DetectionError
from bbtrain.training.muon import Muon, parameter_groups

OptimizerFactory = Callable[[list[dict[str, Any]]], torch.optim.Optimizer]
NOISE_RATE, TRUST_RATE = 0.1, 0.05  # Of Adam, on the logarithms of the noise settings and on the trust head.
PROJECTED_CROPS = 4096


class BaseModule(LightningModule):
    """After each validation, `figures` holds its results. Of these, `error` chooses the best model."""

    def __init__(self, model: Model, loss: nn.Module, optimizer: OptimizerFactory, rate: float) -> None:
        super().__init__()
        self.start, self.detector = model, model.detector
        self.loss, self.optimizer, self.learning_rate = loss, optimizer, rate
        self.figures: dict[str, Any] = {}
        self.pictures: list[tuple[np.ndarray, str]] = []

    def loss_terms(self, batch: Any) -> dict[str, Tensor]:
        raise NotImplementedError

    def validation_figures(self) -> dict[str, Any]:
        raise NotImplementedError

    def training_step(self, batch: Any) -> Tensor:
        terms = self.loss_terms(batch)
        total = torch.stack([term.float() for term in terms.values()]).sum()
        self.log_dict({f"loss/{name}": term for name, term in terms.items()}, batch_size=1)
        self.log("loss", total, prog_bar=True, batch_size=1)
        return total

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """One outlier must not end a long run."""
        for weight in self.parameters():
            if weight.grad is not None:
                weight.grad.nan_to_num_(0, 0, 0)

    def on_validation_epoch_end(self) -> None:
        self.figures = self.validation_figures()
        self.figures["error"] = float(np.nan_to_num(self.figures["error"], nan=np.inf, posinf=np.inf))
        for name, value in flat_numbers(self.figures).items():
            self.log(f"val/{name}", float(value), prog_bar=name == "error", sync_dist=True)

    def learned_model(self) -> Model:
        return Model(self.detector)

    def save(self, path: Path | str, **run: Any) -> None:
        """Write the present weights as a checkpoint that every verb takes, with `run` as its history."""
        save_model(replace(self.learned_model(), run=run), Path(path))


class DetectorModule(BaseModule):
    """The finder and the refiner learn from single frames."""

    def __init__(
        self,
        model: Model,
        loss: nn.Module | None = None,
        optimizer: OptimizerFactory = Muon,
        learning_rate: float = Train.learning_rate,
    ) -> None:
        super().__init__(model, loss or KeypointLoss(), optimizer, learning_rate)
        self.detector.train()
        self.error = DetectionError()
        self._scores: list[DetectionScores] = []

    def loss_terms(self, batch: dict[str, Any]) -> dict[str, Tensor]:
        if "search" in batch:
            batch = with_hard_negatives(self.detector.finder, batch)
        return self.loss(self.detector, batch)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.detector.refiner and "detector.refiner.size_head.doubt" not in checkpoint["state_dict"]:
            self.detector.refiner.size_head = None  # The run began in format 1 or 2.

    def on_validation_start(self) -> None:
        if head := self.detector.size_head:
            head.doubt.zero_()

    def validation_step(self, frame: tuple[Sequence, int]) -> None:
        scores = score_detections(self.detector, [frame], THRESHOLDS[0], tta=False)
        scores.cases.frame[:] = len(self._scores)
        self.error.update(scores.cases)
        self._scores.append(scores)

    def validation_figures(self) -> dict[str, Any]:
        """Also gives the detector the threshold at which it does best, and calibrates its size head."""
        errors, frames = self.error.compute(), [each.frames[0] for each in self._scores]
        scores = DetectionScores(frames, Cases.concatenate(each.cases for each in self._scores))
        self.error.reset()
        self._scores, self.pictures = [], scores.pictures()
        self.detector.settings["min_score"] = threshold = THRESHOLDS[int(errors.argmin())]
        if head := self.detector.size_head:
            cases, names = scores.cases, list(self.detector.priors)
            head.calibrate(
                np.array(list(map(names.index, cases.classes))), cases.looks_error, cases.looks_spread
            )
        return {
            "error": float(errors.min()),
            **scores.cases.above(threshold).figures(),
            "min_score": threshold,
        }

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer(parameter_groups(self.detector, self.learning_rate, backbone_share=0.5))


class FinetuneModule(BaseModule):
    """The filter's noise, the trust head and, on request, the last network learn from the depth error."""

    def __init__(
        self,
        model: Model,
        estimator: str | EstimatorFactory = "size_bank",
        learn: str = Finetune.learn,
        loss: nn.Module | None = None,
        optimizer: OptimizerFactory = Muon,
        learning_rate: float = Finetune.learning_rate,
        size_spread: float = Finetune.size_spread,
    ) -> None:
        """`estimator` is a name, or a function from a motion to its estimator."""
        super().__init__(model, loss or DepthLoss(), optimizer, learning_rate)
        # In evaluation mode throughout: a clip's frames are too alike for batch statistics.
        self.detector.eval().requires_grad_(False)
        factory = learned_estimator(estimator, model.noise) if isinstance(estimator, str) else estimator
        self.estimators = nn.ModuleDict(
            {each.motion: each for each in estimators_for(self.detector, factory)}
        )
        self.heads, self.size_spread = heads_of(self.detector), size_spread
        self.detector.last_network.requires_grad_(learn == "all")
        self.heads.head.requires_grad_(learn in ("heads", "all"))
        if learn != "noise":
            if self.detector.trust is None:
                self.detector.add_trust()
            self.detector.get_submodule("trust").requires_grad_()
        self.motions = list(self.estimators)
        self.given: Baseline | None = None

    def on_fit_start(self) -> None:
        features = getattr(self.trainer.datamodule, "features", {})  # type: ignore[attr-defined]
        self.motions = list(features or self.motions)  # The noise of any other is not learned, so not stored.
        if features and (trust := self.detector.trust) is not None and not trust.projection.any():
            tracklets = [each for own in features.values() for each in own]
            stride = 1 + sum(len(each.dt) for each in tracklets) // PROJECTED_CROPS
            crops = Clips(
                *map(
                    torch.cat,
                    zip(*(each.rows(each.seen.nonzero()[::stride]) for each in tracklets), strict=True),
                )
            )
            with torch.no_grad():
                trust.set_projection(
                    predict_clips(self.heads, Clips(*(each.to(self.device) for each in crops))).summary
                )

    def on_train_start(self) -> None:
        if not self.given and (tracks := getattr(self.trainer.datamodule, "held_out", None)):  # type: ignore[attr-defined]
            self.validation_step(tracks)
            self.figures = self.validation_figures()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["baseline"] = self.given and tuple(self.given)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "baseline" not in checkpoint:
            raise InputError(
                "This unfinished fine-tuning is of an earlier release's estimator. Its model.pt is its best "
                "model so far: give that as model=, and another out="
            )
        self.given = checkpoint["baseline"] and Baseline(*checkpoint["baseline"])

    def loss_terms(self, batch: ClipBatch) -> dict[str, Tensor]:
        terms: dict[str, Tensor] = {}
        # DDP wants a gradient for every weight, also those that no clip reaches.
        zero = 0 * sum(weight.sum().float() for weight in self.parameters() if weight.requires_grad)
        for motion, (clips, guess) in batch.items():
            own = self.loss(self.heads, self.estimators[motion], clips, guess, self.size_spread)
            terms |= {f"{motion}_{name}": term + zero for name, term in own.items()}
        return terms

    def validation_step(self, tracks: HeldOutTracks) -> None:
        with torch.autocast(self.device.type, enabled=False):
            scored = tracks.score(self.heads, self._estimator, self.size_spread)
        self.given = self.given or Baseline.of(scored)
        self.figures = figures_of(scored, self.given)

    def validation_figures(self) -> dict[str, Any]:
        return {"error": self.figures["nide"], **self.figures}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        trust = self.detector.trust or nn.Identity()
        groups = [  # Weight decay would pull every setting towards 1.
            {"params": weights, "lr": rate, "betas": (0.8, 0.95), "weight_decay": 0.0}
            for part, rate in ((self.estimators, NOISE_RATE), (trust, TRUST_RATE))
            if (weights := [each for each in part.parameters() if each.requires_grad])
        ]
        return self.optimizer(groups + parameter_groups(self.detector.last_network, self.learning_rate, 0.3))

    def learned_model(self) -> Model:
        noise = copy.deepcopy(self.start.noise)
        for estimator in map(self._estimator, self.motions):
            noise.setdefault(estimator.name, {})[estimator.motion] = estimator.noise()
        return replace(self.start, noise=noise)

    def _estimator(self, motion: str) -> Estimator:
        return cast(Estimator, self.estimators[motion])


def learned_estimator(name: str, noise: dict[str, Any]) -> EstimatorFactory:
    return lambda motion: build_estimator(name, motion, **noise.get(name, {}).get(motion, {}))
