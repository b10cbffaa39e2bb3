"""The keys that `train` and `finetune` share."""

from pathlib import Path
from typing import Any, cast

import torch
from omegaconf import DictConfig, OmegaConf

from bbtrain.commands.shell.jobs import sweep_group
from bbtrain.datasets.augment import Augmentation
from bbtrain.datasets.corpus import Corpus
from bbtrain.datasets.dataset import Dataset
from bbtrain.formats.frames import background_files
from bbtrain.runtime.errors import InputError
from bbtrain.training.run import Hardware, Run
from bbtrain.training.supervisor import Budget


def plain(config: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))


def require_at_least(config: DictConfig, least: dict[str, float]) -> None:
    for key, limit in least.items():
        value = OmegaConf.select(config, key)
        if value is not None and (isinstance(value, bool | str) or not value >= limit):
            raise InputError(f"{key}={value} must be a number of at least {limit}")


def run_from(config: DictConfig, began: float) -> Run:
    least = {"minutes": 0.001, "steps": 1, "seed": 0, "hardware.devices": 1, "hardware.nodes": 1}
    require_at_least(
        config, least | {"hardware.workers": 0, "learning_rate": 0, "augment.zoom": 1, "augment.strength": 0}
    )
    if config.hardware.accelerator == "cuda" and not torch.cuda.is_available():
        raise InputError("hardware.accelerator=cuda, but torch finds no GPU; give auto or cpu")
    out, keys = Path(config.out), plain(config)
    budget = Budget(config.minutes, config.steps, config.checkpoint_seconds)
    wandb = {"name": out.resolve().name, "group": sweep_group(), **keys["wandb"]}
    return Run(out, config.seed, budget, Hardware(**keys["hardware"]), keys, wandb, began)


def datasets_from(config: DictConfig) -> list[Dataset]:
    paths = list(config.data) if OmegaConf.is_list(config.data) else [config.data]
    if not paths:
        raise InputError("data= is empty; give a dataset or a list of them")
    return [Dataset.open(str(path)) for path in paths]


def augmentation_from(config: DictConfig, corpus: Corpus) -> Augmentation:
    settings = plain(config.augment)
    if settings["backgrounds"] is not None:
        background_files(Path(settings["backgrounds"]))  # Refused now, and not in the middle of the run.
    if settings["mirror"] is None:
        settings["mirror"] = corpus.shows_categories()
    strength = settings.pop("strength")
    strength = corpus.augmentation_strength() if strength is None else strength
    return Augmentation(**settings).scaled(strength)


def beside(out: Path, ending: str) -> Path:
    """A folder to suggest for the next command."""
    return (out if out.name else out.resolve()).with_name(f"{out.resolve().name}_{ending}")
