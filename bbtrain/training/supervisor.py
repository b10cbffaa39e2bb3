"""Keeps a run on schedule: learning rate, validation, the best model, and the checkpoint to resume from."""

import time
from collections import defaultdict
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer
from tqdm import tqdm

from bbtrain.detectors.model import MODEL_FILE, save_model
from bbtrain.reports.training import flat_numbers, write_training_page
from bbtrain.runtime.io.output import atomic_file
from bbtrain.training.lesson import Lesson

RESUME_FILE = "resume.ckpt"
PAGE_FILE = "report.html"
WARM_UP, DECAY_FROM = 0.02, 0.2
LOSS_POINTS = 200
VALIDATION_SHARE = 0.04  # Of the minutes. Once validation has taken this much, only the last one follows.


@dataclass(frozen=True)
class Budget:
    """A number of steps, which repeats exactly, or else minutes, set-up and validation included."""

    minutes: float
    steps: int | None = None
    checkpoint_seconds: float = 60.0


@dataclass
class Progress:
    """Plain values, kept in the checkpoint."""

    seconds: float = 0.0
    first_step_at: float | None = None
    validation_seconds: float = 0.0
    steps: int = 0
    share: float = 0.0
    losses: list[dict[str, float]] = field(default_factory=list)
    validations: list[dict[str, Any]] = field(default_factory=list)

    @property
    def best(self) -> dict[str, Any]:
        return min(self.validations, key=lambda validation: validation["error"])


def learning_rate_factor(share: float) -> float:
    """A short rise, a plateau, and a straight fall to nearly nothing at the budget's end."""
    return max(0.01, min((share + 0.002) / WARM_UP, 1.0, (1 - share) / (1 - DECAY_FROM)))


class Supervisor(Callback):
    def __init__(
        self, lesson: Lesson, budget: Budget, out: Path, provenance: dict[str, Any], log: Any, began: float
    ) -> None:
        """`log` is a wandb run, and `began` the monotonic time at which the command started."""
        self.lesson, self.budget, self.out, self.provenance, self.log_run = (
            lesson,
            budget,
            out,
            provenance,
            log,
        )
        self.progress, self._origin = Progress(), began
        self._saved_at = time.monotonic()
        self._recent: dict[str, list[float]] = defaultdict(list)

    def state_dict(self) -> dict[str, Any]:
        return asdict(self.progress)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.progress = Progress(**state_dict)
        self._origin = time.monotonic() - self.progress.seconds

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.lesson.competes_with_start and not self.progress.validations:
            self._validate(trainer)
        if self.progress.first_step_at is None:
            self.progress.first_step_at = time.monotonic() - self._origin
        layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        self._bar = tqdm(
            initial=self.progress.share,
            total=1.0,
            bar_format=layout,
            mininterval=2,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = group["peak_lr"] * learning_rate_factor(self.progress.share)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        progress, now, before = self.progress, time.monotonic(), self.progress.share
        progress.seconds, progress.steps = now - self._origin, progress.steps + 1
        # Clocks differ between processes, and all must validate, save and stop at the same step.
        due = now - self._saved_at >= self.budget.checkpoint_seconds
        progress.share, checkpoint_due = trainer.strategy.broadcast((self._share(), due))
        self._bar.update(progress.share - before)
        for name, value in outputs["terms"].items():
            self._recent[name].append(float(value))
        if int(progress.share * LOSS_POINTS) > int(before * LOSS_POINTS):
            self._log_losses()
        # Early models are seldom the best, so validations crowd towards the end.
        rounds = self.lesson.validations
        if int(progress.share**2 * rounds) > int(before**2 * rounds) and self._can_afford_validation():
            self._validate(trainer)
        if progress.share >= 1:
            trainer.should_stop = True
        elif checkpoint_due:
            self._save_for_resuming(trainer)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()

    def _share(self) -> float:
        progress = self.progress
        if self.budget.steps is not None:
            return min(1.0, progress.steps / self.budget.steps)
        start = progress.first_step_at or 0.0
        # Time is kept back for the last validation.
        available = (
            60 * self.budget.minutes - start - min(1.2 * progress.validation_seconds, 6 * self.budget.minutes)
        )
        return min(1.0, max(progress.share, (progress.seconds - start) / max(available, 1e-9)))

    def _can_afford_validation(self) -> bool:
        progress = self.progress
        if progress.share >= 1 or self.budget.steps is not None:
            return True
        spent = progress.validation_seconds * len(progress.validations)
        return spent <= VALIDATION_SHARE * 60 * self.budget.minutes

    def _log_losses(self) -> None:
        means = {name: float(np.mean(values)) for name, values in self._recent.items()}
        self._recent.clear()
        self.progress.losses.append({"step": self.progress.steps, **means})
        self._bar.set_postfix_str(
            f"step {self.progress.steps}, loss {sum(means.values()):.3f}", refresh=False
        )
        self.log_run.log(
            {"step": self.progress.steps} | {f"loss/{name}": mean for name, mean in means.items()}
        )

    def _validate(self, trainer: Trainer) -> None:
        if not trainer.is_global_zero:
            return
        import wandb  # Only inside a run, whose settings it reads on import.

        progress, began = self.progress, time.monotonic()
        verdict = self.lesson.judge()
        error = verdict.error if np.isfinite(verdict.error) else float("inf")
        progress.validations.append({"step": progress.steps, "error": error, **verdict.figures})
        if progress.best is progress.validations[-1]:
            run = self.provenance | {"step": progress.steps, "validation_error": error}
            save_model(replace(self.lesson.model(), run=run), self.out / MODEL_FILE)
        write_training_page(self.out / PAGE_FILE, progress.losses, progress.validations, verdict.pictures)
        pictures = [wandb.Image(image[..., ::-1], caption=caption) for image, caption in verdict.pictures]
        figures = {f"val/{name}": value for name, value in flat_numbers(progress.validations[-1]).items()}
        self.log_run.log(
            {"step": progress.steps, **figures} | ({"val/pictures": pictures} if pictures else {})
        )
        tqdm.write(f"Step {progress.steps}: validation error {error:.4f} (best {progress.best['error']:.4f})")
        progress.validation_seconds = time.monotonic() - began

    def _save_for_resuming(self, trainer: Trainer) -> None:
        # Every process must take part; only the first writes.
        if trainer.is_global_zero:
            with atomic_file(self.out / RESUME_FILE) as partial:
                trainer.save_checkpoint(partial, weights_only=False)
        else:
            trainer.save_checkpoint(self.out / RESUME_FILE, weights_only=False)
        self._saved_at = time.monotonic()
