"""A run folder from start to finish: provenance, resuming, Lightning's trainer and the results."""

import itertools
import json
import logging
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import cv2
import torch
from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from bbtrain.datasets.dataset import Dataset
from bbtrain.detectors.model import MODEL_FILE
from bbtrain.runtime.cores import usable_cores
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.output import atomic_file, claimed_folder
from bbtrain.training.lesson import Lesson
from bbtrain.training.supervisor import RESUME_FILE, Budget, Progress, Supervisor
from bbtrain.training.wandb_run import wandb_run

logger = logging.getLogger(__name__)

RUN_FILE, METRICS_FILE = "run.json", "metrics.json"
EARLIER_FILE = "earlier_model.pt"  # That of a finished run, until the one that replaces it has finished too.
WORTH_KEEPING = (RESUME_FILE, MODEL_FILE, EARLIER_FILE)
PACKAGES = ("bbtrain", "torch", "lightning", "timm", "ultralytics", "numpy")
# These may change between a kill and the resumption.
FREE_KEYS = ("out", "hardware", "wandb", "checkpoint_seconds")


@dataclass(frozen=True)
class Hardware:
    accelerator: str = "auto"
    devices: int = 1
    nodes: int = 1
    precision: str = "auto"
    workers: int | None = None

    @property
    def cuda(self) -> bool:
        """Else the CPU: Apple's GPUs have no float64, which the lift and the filters need."""
        return self.accelerator == "cuda" or (self.accelerator == "auto" and torch.cuda.is_available())


@dataclass(frozen=True)
class Run:
    out: Path
    seed: int
    budget: Budget
    hardware: Hardware
    config: dict[str, Any]  # All the command's keys, for the record.
    wandb: dict[str, Any]  # Arguments of `wandb_run`.
    began: float  # On the monotonic clock.


def run_lesson(
    run: Run, datasets: Sequence[Dataset], make_lesson: Callable[[torch.device], Lesson]
) -> Progress:
    """Train into `run.out`, going on from its checkpoint if the same run was cut short there."""
    provenance = {
        "config": run.config,
        "seed": run.seed,
        "data": {str(dataset.root): dataset.fingerprint() for dataset in datasets},
        "versions": {"python": platform.python_version(), "opencv": cv2.__version__}
        | {name: version(name) for name in PACKAGES},
    }
    first_step = _step_to_resume(run.out, provenance)
    _quieten_lightning()
    seed_everything(run.seed, verbose=False)
    trainer = _trainer(run)
    # Before the folder is claimed: bad input must not cost the user an earlier run.
    lesson = make_lesson(trainer.strategy.root_device)
    with (
        claimed_folder(run.out, keep=any((run.out / name).exists() for name in WORTH_KEEPING)) as out,
        wandb_run(out, run.config, **run.wandb) as log,
    ):
        if trainer.is_global_zero:
            if (out / METRICS_FILE).exists() and (out / MODEL_FILE).exists():
                (out / MODEL_FILE).replace(out / EARLIER_FILE)
            (out / METRICS_FILE).unlink(missing_ok=True)
            _write_json(out / RUN_FILE, provenance)
        supervisor = Supervisor(lesson, run.budget, out, provenance, log, run.began)
        trainer.callbacks.append(supervisor)  # type: ignore[attr-defined]
        loader = torch.utils.data.DataLoader(
            lesson.batches(run.seed),
            batch_size=None,
            sampler=_Steps(first_step or 0, trainer),
            num_workers=_workers(run.hardware, trainer),
            pin_memory=trainer.strategy.root_device.type == "cuda",
        )
        try:
            trainer.fit(
                lesson, loader, ckpt_path=None if first_step is None else out / RESUME_FILE, weights_only=True
            )
        except SystemExit:
            if trainer.interrupted:  # Lightning turns Ctrl-C into a bare exit.
                raise KeyboardInterrupt from None
            raise
        progress = supervisor.progress
        if trainer.is_global_zero:
            results = {"steps": progress.steps, "minutes": (time.monotonic() - run.began) / 60}
            start = {"start": progress.validations[0]} if lesson.competes_with_start else {}
            _write_json(out / METRICS_FILE, results | start | {"best": progress.best})
            for name in (RESUME_FILE, EARLIER_FILE):
                (out / name).unlink(missing_ok=True)
    return progress


@dataclass
class _Steps:
    """The batch numbers of this process, without end."""

    first: int
    trainer: Trainer

    def __iter__(self) -> Iterator[int]:
        processes = self.trainer.world_size
        return itertools.count(self.first * processes + self.trainer.global_rank, processes)


def _trainer(run: Run) -> Trainer:
    hardware = run.hardware
    use_cuda = hardware.cuda
    several = hardware.devices * hardware.nodes > 1
    if several and not use_cuda and "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, usable_cores() // hardware.devices))
    # One task of a Slurm job starts its other processes itself.
    lone_task = os.environ.get("SLURM_NTASKS") == "1"
    try:
        return Trainer(
            accelerator="cuda" if use_cuda else "cpu",
            devices=hardware.devices,
            num_nodes=hardware.nodes,
            strategy="ddp" if several else "auto",
            plugins=[LightningEnvironment()] if lone_task else None,
            precision="bf16-mixed" if _use_bf16(hardware.precision, use_cuda) else "32-true",
            deterministic="warn" if use_cuda and run.budget.steps is not None else None,
            max_epochs=-1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
            default_root_dir=run.out,
        )
    except MisconfigurationException as error:
        reason = " ".join(str(error).split())
        raise InputError(
            f"hardware.accelerator or hardware.devices does not fit this machine: {reason}"
        ) from None


def _use_bf16(precision: str, use_cuda: bool) -> bool:
    if precision != "auto":
        return precision == "bf16"
    if use_cuda:
        return torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


def _workers(hardware: Hardware, trainer: Trainer) -> int:
    """On a CPU the network takes nearly all the time, and a worker would only take a core from it."""
    if hardware.workers is not None:
        return hardware.workers
    if trainer.strategy.root_device.type == "cuda":
        return max(0, min(12, usable_cores() // hardware.devices - 1))
    return usable_cores() // 8


def _step_to_resume(out: Path, provenance: dict[str, Any]) -> int | None:
    checkpoint = out / RESUME_FILE
    if not checkpoint.is_file():
        return None
    try:
        earlier = json.loads((out / RUN_FILE).read_text())
        step = int(torch.load(checkpoint, map_location="cpu", weights_only=True)["global_step"])
    except Exception:  # torch.load raises many kinds.
        raise InputError(
            f"{checkpoint} or its {RUN_FILE} is damaged; delete the checkpoint to start again"
        ) from None
    now = json.loads(json.dumps(provenance))
    changed = [key for key, value in now["config"].items() if earlier["config"].get(key, value) != value]
    changed = [key for key in changed if key not in FREE_KEYS] + ["data"] * (earlier["data"] != now["data"])
    if changed:
        raise InputError(
            f"{out} holds an unfinished run with another {changed[0]}=; repeat that run's command "
            "to resume it, or choose another out="
        )
    logger.warning(f"Resuming {out} from step {step}.")
    return step


def _quieten_lightning() -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    # Its advice on workers, epochs and modules in evaluation mode does not fit batches drawn by step.
    warnings.filterwarnings("ignore", module="lightning")


def _write_json(path: Path, content: dict[str, Any]) -> None:
    with atomic_file(path) as partial:
        partial.write_text(json.dumps(content, indent=2) + "\n")
