"""The checkpoint from which a killed run resumes."""

from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from bbtrain.runtime.io.output import atomic_file

RESUME_FILE = "resume.ckpt"


class ResumeCheckpoint(ModelCheckpoint):
    """Saves every so many seconds, but not just before a validation, which a resumed run would skip."""

    def __init__(self, seconds: float = 60.0) -> None:
        interval = timedelta(seconds=seconds)
        super().__init__(filename="resume", train_time_interval=interval, enable_version_counter=False)

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self.dirpath = trainer.default_root_dir
        super().setup(trainer, pl_module, stage)

    def on_train_batch_end(self, trainer: Trainer, *arguments: Any) -> None:  # type: ignore[override]
        if trainer.val_check_batch != 1 and not trainer.should_stop:
            super().on_train_batch_end(trainer, *arguments)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.sanity_checking:
            super().on_train_batch_end(trainer, pl_module, None, None, 0)


class CheckpointFiles(TorchCheckpointIO):
    """Writes in one step, and reads without running code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_file(Path(path)) as partial, partial.open("wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        if old := checkpoint["callbacks"].pop("Supervisor", None):  # Format 1 kept all this in one callback.
            setup, spent = old["first_step_at"], [old["validation_seconds"]] * len(old["validations"])
            checkpoint["callbacks"] |= {
                "Schedule": {"progress": old["share"], "setup_seconds": setup, "validation_seconds": spent},
                "Timer": {"time_elapsed": {"train": old["seconds"] - setup}},
                "BestModel": {"validations": list(old["validations"])},
                "Report": old,
            }
        return checkpoint
