"""What `train` and `finetune` have in common as Lightning modules."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from bbtrain.detectors.model import Model
from bbtrain.training.optimiser import Muon


class Verdict(NamedTuple):
    """How a model did on validation data."""

    error: float  # The one number by which the best checkpoint is chosen.
    figures: dict[str, Any]
    pictures: list[tuple[np.ndarray, str]]


class Lesson(LightningModule, ABC):
    """A way to improve a model. `run_lesson` gives it a schedule, validation and checkpoints."""

    # Whether the model as given is validated too, and is handed back unless a later one beats it.
    competes_with_start = False
    validations = 4

    @abstractmethod
    def batches(self, seed: int) -> torch.utils.data.Dataset:
        """A dataset whose item n is the whole batch of step n."""

    @abstractmethod
    def losses(self, batch: Any) -> dict[str, Tensor]: ...

    @abstractmethod
    def parameter_groups(self) -> list[dict[str, Any]]:
        """For `Muon`, each with its peak learning rate."""

    @abstractmethod
    def judge(self) -> Verdict:
        """Validate the present weights. Only the first process does."""

    @abstractmethod
    def model(self) -> Model:
        """The present weights, as a checkpoint holds them."""

    def training_step(self, batch: Any, batch_index: int) -> dict[str, Any]:
        losses = self.losses(batch)
        total = torch.stack([loss.float() for loss in losses.values()]).sum()
        return {"loss": total, "terms": {name: loss.detach() for name, loss in losses.items()}}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups = [group | {"peak_lr": group["lr"]} for group in self.parameter_groups()]
        return Muon(groups, betas=(0.9, 0.99), weight_decay=0.0)
