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
from bbtrain.settings.training import Finetune, Train
from bbtrain.training.features import ClipBatch
from bbtrain.training.hard_negatives import with_hard_negatives
from bbtrain.training.heads import heads_of
from bbtrain.training.held_out import HeldOutTracks
from bbtrain.training.losses import DepthLoss, KeypointLoss
from bbtrain.training.metrics import THRESHOLDS, DetectionError
from bbtrain.training.muon import Muon, parameter_groups

OptimizerFactory = Callable[[list[dict[str, Any]]], torch.optim.Optimizer]
NOISE_RATE = 0.2  # On the logarithms of the noise settings.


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
        for weight in self.parameters():
            if weight.grad is not None:
                weight.grad.nan_to_num_(0, 0, 0)  # One outlier must not end a long run.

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

    def validation_step(self, frame: tuple[Sequence, int]) -> None:
        scores = score_detections(self.detector, [frame], THRESHOLDS[0], tta=False)
        scores.cases.frame[:] = len(self._scores)
        self.error.update(scores.cases)
        self._scores.append(scores)

    def validation_figures(self) -> dict[str, Any]:
        """Also gives the detector the threshold at which it does best."""
        errors, frames = self.error.compute(), [each.frames[0] for each in self._scores]
        scores = DetectionScores(frames, Cases.concatenate(each.cases for each in self._scores))
        self.error.reset()
        self._scores, self.pictures = [], scores.pictures()
        self.detector.settings["min_score"] = threshold = THRESHOLDS[int(errors.argmin())]
        return {
            "error": float(errors.min()),
            **scores.cases.above(threshold).figures(),
            "min_score": threshold,
        }

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer(parameter_groups(self.detector, self.learning_rate, backbone_share=0.5))


class FinetuneModule(BaseModule):
    """The last head and the filter's noise learn from the filter's depth error."""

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
        self.heads.network.requires_grad_(learn == "all")
        self.heads.head.requires_grad_(learn != "noise")
        self.motions = list(self.estimators)

    def on_fit_start(self) -> None:
        """The noise of a motion that the data lacks is not learned, and so not stored."""
        self.motions = list(getattr(self.trainer.datamodule, "features", self.motions))  # type: ignore[attr-defined]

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
            self.figures = tracks.figures(self.heads, self._estimator, self.size_spread)

    def validation_figures(self) -> dict[str, Any]:
        return {"error": self.figures["nide"], **self.figures}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        noise = {"params": list(self.estimators.parameters()), "lr": NOISE_RATE, "betas": (0.7, 0.95)}
        noise["weight_decay"] = 0.0  # It would pull every setting towards 1.
        return self.optimizer(
            [noise, *parameter_groups(self.detector, self.learning_rate, backbone_share=0.3)]
        )

    def learned_model(self) -> Model:
        noise = copy.deepcopy(self.start.noise)
        for estimator in map(self._estimator, self.motions):
            noise.setdefault(estimator.name, {})[estimator.motion] = estimator.noise()
        return replace(self.start, noise=noise)

    def _estimator(self, motion: str) -> Estimator:
        return cast(Estimator, self.estimators[motion])


def learned_estimator(name: str, noise: dict[str, Any]) -> EstimatorFactory:
    return lambda motion: build_estimator(name, motion, **noise.get(name, {}).get(motion, {}))
