"""What bbtrain adds to Lightning's callbacks: the schedule, the best model and the report."""

import math
import time
from collections import defaultdict
from pathlib import Path
from typing import Any, ClassVar

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.loggers import WandbLogger
from torch import Tensor

from bbtrain.detectors.model import MODEL_FILE
from bbtrain.reports.training import PAGE_FILE, best_of, flat_numbers, write_training_page

NEVER = 10**12  # As val_check_interval, it leaves validation to Schedule, and callbacks act after each one.
WARM_UP, DECAY_FROM = 0.02, 0.2
VALIDATION_SHARE = 0.04  # Of the minutes. Once validation has taken this much, only the last one follows.


class StatefulCallback(Callback):
    """A checkpoint holds the attributes that `STATE` names."""

    STATE: ClassVar[tuple[str, ...]]

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.STATE}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update({name: state_dict[name] for name in self.STATE})


def learning_rate_factor(progress: float) -> float:
    """A short rise, a plateau, and a straight fall to nearly nothing at the budget's end."""
    return max(0.01, min((progress + 0.002) / WARM_UP, 1.0, (1 - progress) / (1 - DECAY_FROM)))


class Schedule(StatefulCallback):
    """Fits the learning rate and the validations to the trainer's `max_steps` or `max_time`.

    The time counts from this callback's creation, so it includes the set-up and the last validation.
    """

    STATE = ("progress", "setup_seconds", "validation_seconds")

    def __init__(self, validations: int = 4) -> None:
        self.validations, self.progress, self.validation_due = validations, 0.0, False
        self.setup_seconds: float | None = None
        self.validation_seconds: list[float] = []
        self._created = time.monotonic()

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._timer = next((each for each in trainer.callbacks if isinstance(each, Timer)), None)  # type: ignore[attr-defined]
        if self._timer is None and trainer.max_steps < 0:
            raise ValueError("Schedule needs a Trainer with max_steps or max_time.")
        if self.setup_seconds is None:
            self.setup_seconds = time.monotonic() - self._created
        self._times_validation = (trainer.val_check_batch or 0) >= NEVER  # Unless the user gave an interval.

    def on_train_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = group.setdefault("peak_lr", group["lr"]) * learning_rate_factor(self.progress)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        # Clocks differ between processes, and all must validate and stop at the same step.
        self.progress, self.validation_due = trainer.strategy.broadcast(self._advance(trainer))
        trainer.should_stop |= self.progress >= 1
        if self._times_validation:
            trainer.val_check_batch = 1 if self.validation_due else NEVER
        module.log("percent_done", round(100 * self.progress), prog_bar=True, logger=False, batch_size=1)

    def on_validation_start(self, trainer: Trainer, module: Any) -> None:
        self._validation_began = time.monotonic()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self.validation_seconds.append(time.monotonic() - self._validation_began)

    def _advance(self, trainer: Trainer) -> tuple[float, bool]:
        """The share of the budget that is spent, and whether to validate now."""
        progress, affordable = max(self.progress, trainer.global_step / trainer.max_steps), True
        if self._timer and (remaining := self._timer.time_remaining()) is not None:
            elapsed = self._timer.time_elapsed()
            budget = elapsed + remaining
            reserve = min(1.2 * sum(self.validation_seconds[-1:]), 0.1 * budget) + (self.setup_seconds or 0)
            progress = min(1.0, max(progress, elapsed / max(budget - reserve, 1e-9)))
            affordable = sum(self.validation_seconds) <= VALIDATION_SHARE * budget
        # Early models are seldom the best, so validations crowd towards the end.
        crossed = int(progress**2 * self.validations) > int(self.progress**2 * self.validations)
        return progress, progress >= 1 or (crossed and affordable)


class BestModel(StatefulCallback):
    """Keeps the model with the lowest validation error, as model.pt in the trainer's `default_root_dir`.

    If all of Lightning's sanity check is run, the model as it was given competes too.
    A later one does not if the module's figures say that it is not `accepted`.
    """

    STATE = ("validations",)

    def __init__(self) -> None:
        self.validations: list[dict[str, Any]] = []
        self.provenance: dict[str, Any] = {}

    @property
    def best(self) -> dict[str, Any]:
        return best_of(self.validations)

    def on_train_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if not self.validations and "accepted" in module.figures:  # The given model, which others must beat.
            self.on_validation_end(trainer, module)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.sanity_checking and trainer.num_sanity_val_steps != math.inf:
            return
        self.validations.append(latest := {"step": trainer.global_step, **module.figures})
        if trainer.is_global_zero and self.best is latest:
            path = Path(trainer.default_root_dir, MODEL_FILE)
            module.save(path, **self.provenance, step=latest["step"], validation_error=latest["error"])


class Report(StatefulCallback):
    """Rewrites the run's page after each validation, and sends its pictures to wandb."""

    STATE = ("losses", "validations")

    def __init__(self) -> None:
        self.losses: list[dict[str, float]] = []
        self.validations: list[dict[str, Any]] = []
        self._recent: dict[str, list[Tensor]] = defaultdict(list)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        for name, value in trainer.callback_metrics.items():
            if name.startswith("loss/"):
                self._recent[name.removeprefix("loss/")].append(value.clone())
        # Each point of a curve is the mean over a fiftieth of the steps so far.
        if trainer.global_step >= 1.02 * (self.losses[-1]["step"] if self.losses else 0):
            means = {name: float(sum(values)) / len(values) for name, values in self._recent.items()}
            self.losses.append({"step": trainer.global_step, **means})
            self._recent.clear()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        self.validations.append({"step": trainer.global_step, **module.figures})
        page = Path(trainer.default_root_dir, PAGE_FILE)
        write_training_page(page, self.losses, self.validations, module.pictures)
        for logger in trainer.loggers:
            if trainer.sanity_checking:  # Lightning logs nothing of that.
                logger.log_metrics({f"val/{k}": v for k, v in flat_numbers(module.figures).items()}, 0)
            if isinstance(logger, WandbLogger) and module.pictures:
                images, captions = zip(*module.pictures, strict=True)
                logger.log_image("val/pictures", [image[..., ::-1] for image in images], caption=captions)
