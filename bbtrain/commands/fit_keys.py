"""The groups `trainer`, `callbacks`, `logger`, `optimizer` and `loss`, built with Hydra's `instantiate`."""

import inspect
import logging
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from lightning.pytorch import seed_everything
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from bbtrain.commands.overrides import escaped
from bbtrain.datasets.dataset import open_datasets
from bbtrain.detectors.model import load_model
from bbtrain.runtime.errors import InputError
from bbtrain.settings.training import Fit
from bbtrain.training.callbacks import NEVER, BestModel
from bbtrain.training.checkpoints import CheckpointFiles
from bbtrain.training.datamodules import BaseDataModule
from bbtrain.training.hardware import trainer_arguments
from bbtrain.training.modules import BaseModule
from bbtrain.training.run import fit

_NO_EPOCHS = "it has no epochs, so count in steps"
_UNFIT_TRAINER_KEYS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "max_epochs": (lambda value: value != -1, _NO_EPOCHS),
    "check_val_every_n_epoch": (lambda value: value not in (1, None), _NO_EPOCHS),
    "val_check_interval": (lambda value: isinstance(value, float), _NO_EPOCHS),
    "max_time": (lambda value: value is None, "give minutes= or steps="),
    "limit_val_batches": (lambda value: value == 0, "validation chooses the model that is kept"),
    "strategy": (lambda value: "spawn" in str(value) or "fork" in str(value), "give ddp"),
}


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its advice on workers, epochs and modules in evaluation mode does not fit batches drawn by step."""
    levels = {log: log.level for log in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    try:
        for log in levels:
            log.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for log, level in levels.items():
            log.setLevel(level)


class Run:
    """A trainer for the settings. The budget's clock starts here, so it counts loading the data."""

    @_quiet_lightning()
    def __init__(self, settings: Fit, validate_start: bool) -> None:
        if settings.trainer.get("fast_dev_run"):  # A rehearsal must not replace or finish a real run.
            settings.out, settings.logger = tempfile.mkdtemp(prefix="bbtrain_"), {}
        self.began, self.config = time.monotonic(), asdict(settings)
        self.loggers = _factories("logger", settings.logger)
        seed_everything(settings.seed, verbose=False)
        make = factory("trainer", settings.trainer)
        arguments = trainer_arguments(make.keywords)
        self.config["steps"] = steps = arguments["max_steps"] if arguments["max_steps"] >= 0 else None
        defaults = {
            "max_time": timedelta(minutes=settings.minutes) if steps is None else None,
            "max_epochs": -1,
            "val_check_interval": NEVER,
            "num_sanity_val_steps": -1 if validate_start else 0,
            "enable_model_summary": False,
            "use_distributed_sampler": False,  # Every process validates on everything.
        }
        arguments["plugins"].append(CheckpointFiles())
        if not arguments.get("enable_progress_bar", True):
            settings.callbacks["progress"] = None
        try:
            self.trainer = make(
                **defaults | arguments | {"default_root_dir": settings.out},
                callbacks=[each() for each in _factories("callbacks", settings.callbacks)],
                logger=False,
            )
        except (MisconfigurationException, ValueError, TypeError) as error:
            raise InputError(
                f"Lightning refuses these trainer keys: {' '.join(str(error).split())}"
            ) from None
        shown = sys.stderr.isatty() or arguments.get("enable_progress_bar")
        if (bar := self.trainer.progress_bar_callback) and not shown:  # Each redraw would stay in a log.
            bar.disable()

    @_quiet_lightning()
    def fit(self, module: BaseModule, data: BaseDataModule) -> dict[str, Any]:
        return fit(self.trainer, module, data, self.loggers, self.config, self.began)


def factory(name: str, node: dict[str, Any]) -> partial:
    """What builds a config's `_target_`, once its signature is known to take the config's keys."""
    if not isinstance(node, dict) or "_target_" not in node:
        raise InputError(f"{name} names no class. Give +{name}._target_=MODULE.CLASS.")
    try:
        make = instantiate(escaped(node), _partial_=True, _convert_="all")
        inspect.signature(make.func).bind_partial(**make.keywords)
    except (InstantiationException, TypeError) as error:
        reason = str(error.__cause__ or error).splitlines()[0]
        raise InputError(f"Cannot build {name}, {node['_target_']}: {reason}") from None
    return make


def _factories(group: str, nodes: dict[str, Any] | None) -> list[partial]:
    return [factory(f"{group}.{name}", node) for name, node in (nodes or {}).items() if node is not None]


def check_fit(settings: Fit) -> None:
    """Refuse what would end the run at its start."""
    for name in ("trainer", "optimizer", "loss"):
        factory(name, getattr(settings, name))
    _factories("logger", settings.logger)
    kinds = [each.func for each in _factories("callbacks", settings.callbacks)]
    if not any(isinstance(kind, type) and issubclass(kind, BestModel) for kind in kinds):
        raise InputError(
            "callbacks= has no BestModel, so no model would be kept; give callbacks=[default,YOURS]"
        )
    if "lr" in settings.optimizer:
        raise InputError("optimizer.lr= would have no effect; give learning_rate=")
    for name, (is_unfit, advice) in _UNFIT_TRAINER_KEYS.items():
        if name in settings.trainer and is_unfit(settings.trainer[name]):
            raise InputError(f"trainer.{name}={settings.trainer[name]} does not fit bbtrain: {advice}")
    open_datasets(settings.data)
    if path := getattr(settings, "model", None):
        load_model(path)


def beside(out: Path, ending: str) -> Path:
    """A folder to suggest for the next command."""
    return (out if out.name else out.resolve()).with_name(f"{out.resolve().name}_{ending}")
