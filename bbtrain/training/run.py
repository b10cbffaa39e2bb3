"""A run folder from start to finish: provenance, resuming, and the results."""

import json
import logging
import os
import platform
import secrets
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout
from importlib.metadata import version
from pathlib import Path
from typing import Any

import cv2
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import Logger

from bbtrain.detectors.model import MODEL_FILE
from bbtrain.reports.sweep_folder import METRICS_FILE, RUN_FILE
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.output import atomic_file, claimed_folder
from bbtrain.training.callbacks import BestModel
from bbtrain.training.checkpoints import RESUME_FILE, CheckpointFiles
from bbtrain.training.datamodules import BaseDataModule
from bbtrain.training.hardware import describe_hardware
from bbtrain.training.modules import BaseModule
from bbtrain.training.wandb_run import wandb_session

logger = logging.getLogger(__name__)

EARLIER_FILE = "earlier_model.pt"  # That of a finished run, until the one that replaces it has finished too.
WORTH_KEEPING = (RESUME_FILE, MODEL_FILE, EARLIER_FILE)
PACKAGES = ("bbtrain", "torch", "lightning", "timm", "ultralytics", "numpy")
# These may change between a kill and the resumption.
FREE_KEYS = ("out", "trainer", "workers", "callbacks", "logger", "wandb", "checkpoint_seconds", "objective")


def fit(
    trainer: Trainer,
    module: BaseModule,
    data: BaseDataModule,
    loggers: Iterable[Callable[[], Logger]],
    config: dict[str, Any],
    began: float,
) -> dict[str, Any]:
    """Train into `config["out"]`, going on from its checkpoint if the same run was cut short there.

    `began` is on the monotonic clock. Returns what metrics.json holds.
    """
    out, hardware = Path(config["out"]), describe_hardware(trainer)
    keeper = next(each for each in trainer.callbacks if isinstance(each, BestModel))  # type: ignore[attr-defined]
    keeper.provenance = provenance = {
        "config": config,
        "seed": config["seed"],
        "hardware": hardware,
        "data": data.fingerprints(),
        "versions": {"python": platform.python_version(), "opencv": cv2.__version__}
        | {name: version(name) for name in PACKAGES},
    }
    earlier = _unfinished_run(out, provenance)
    provenance["id"] = os.environ.get("WANDB_RUN_ID") or earlier.get("id") or secrets.token_hex(4)
    with (
        claimed_folder(out, keep=any((out / name).exists() for name in WORTH_KEEPING)),
        wandb_session(out, out.resolve().name, run_id=provenance["id"], **config["wandb"]),
        redirect_stdout(sys.stderr),  # For the progress bar.
    ):
        trainer.loggers = [make() for make in loggers]  # Only now, since wandb's reads the environment.
        if trainer.is_global_zero:
            logger.info("Training on {device} in {precision}, as {processes} process(es).".format(**hardware))
            if (out / METRICS_FILE).exists() and (out / MODEL_FILE).exists():
                (out / MODEL_FILE).replace(out / EARLIER_FILE)
            (out / METRICS_FILE).unlink(missing_ok=True)
            write_json(out / RUN_FILE, provenance)
            _remove_requeue_checkpoints(out)
            for each in trainer.loggers:
                each.log_hyperparams(config | {"hardware": hardware})
        try:
            trainer.fit(module, datamodule=data, ckpt_path=out / RESUME_FILE if earlier else None)
        except SystemExit:
            if trainer.interrupted or trainer.received_sigterm:  # Lightning turns both into a bare exit.
                raise KeyboardInterrupt from None
            raise
        if not keeper.validations:
            raise InputError("The run ended before any validation, so no model was kept.")
        results: dict[str, Any] = {"steps": trainer.global_step, "minutes": (time.monotonic() - began) / 60}
        results |= {"start": keeper.validations[0]} if keeper.validations[0]["step"] == 0 else {}
        results |= {"best": keeper.best, "last": keeper.validations[-1]}
        if trainer.is_global_zero:
            write_json(out / METRICS_FILE, results)
            _remove_requeue_checkpoints(out)
            for name in (RESUME_FILE, EARLIER_FILE):
                (out / name).unlink(missing_ok=True)
    return results


def _remove_requeue_checkpoints(out: Path) -> None:
    """Lightning saves these on Slurm's signal, perhaps within a step. Runs resume from RESUME_FILE."""
    for path in out.glob("hpc_ckpt_*.ckpt"):
        path.unlink()


def _unfinished_run(out: Path, provenance: dict[str, Any]) -> dict[str, Any]:
    """The provenance of the run to resume, or nothing."""
    checkpoint = out / RESUME_FILE
    if not checkpoint.is_file():
        return {}
    try:
        earlier = json.loads((out / RUN_FILE).read_text())
        step = int(CheckpointFiles().load_checkpoint(checkpoint)["global_step"])
    except Exception:  # torch.load raises many kinds.
        raise InputError(
            f"{checkpoint} or its {RUN_FILE} is damaged; delete the checkpoint to start again"
        ) from None
    now = json.loads(json.dumps(provenance))
    changed = [key for key, value in now["config"].items() if earlier["config"].get(key, value) != value]
    changed = [key for key in changed if key not in FREE_KEYS] + ["data"] * (earlier["data"] != now["data"])
    if changed:
        raise InputError(
            f"{out} holds an unfinished run with another {changed[0]}=, as its {RUN_FILE} shows; "
            "give that to resume it, or choose another out="
        )
    logger.warning(f"Resuming {out} from step {step}.")
    return earlier


def write_json(path: Path, content: dict[str, Any]) -> None:
    with atomic_file(path) as partial:
        partial.write_text(json.dumps(content, indent=2) + "\n")
