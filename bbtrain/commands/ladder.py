"""`bbtrain ladder`"""

import json
import time
from dataclasses import replace
from pathlib import Path

import torch
from omegaconf import DictConfig

from bbtrain.commands import train
from bbtrain.commands.clip_keys import clips_from
from bbtrain.commands.closing import announce
from bbtrain.commands.run_keys import datasets_from, require_at_least, run_from
from bbtrain.commands.shell.compose import verb_config
from bbtrain.detectors.model import load_model
from bbtrain.reports.ladder import ladder_table, write_ladder_page
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.output import atomic_file, claimed_folder
from bbtrain.training.ladder import Ladder
from bbtrain.training.run import METRICS_FILE, Run
from bbtrain.training.supervisor import PAGE_FILE


def run(config: DictConfig) -> None:
    job = run_from(config, began=time.monotonic())
    require_at_least(config, {"noise_steps": 1, "photographs": 1, "control_learning_rate": 0})
    if job.hardware.devices * job.hardware.nodes > 1 or config.learn == "noise":
        raise InputError(
            "the ladder runs on one device, with learn=heads or learn=all; sweep seed= to use more"
        )
    if not config.seeds or not all(isinstance(seed, int) and seed >= 0 for seed in config.seeds):
        raise InputError(f"seeds={config.seeds} must be a list of whole numbers, as in seeds=[0,1,2]")
    datasets, model = datasets_from(config), load_model(config.model)
    reels, validation, settings = clips_from(config, datasets, model.detector)

    def train_on_keypoints(start: Path, control: Run) -> None:
        """On the same tracks, with the same budget and augmentation as fine-tuning."""
        keys = verb_config("train", model=start, data=datasets[0].root, out=control.out, seed=control.seed)
        keys.merge_with(
            {key: config[key] for key in ("data", "minutes", "steps", "augment", "hardware", "wandb")}
        )
        keys.refine, keys.image_size = model.detector.refiner is not None, model.detector.image_size
        keys.learning_rate = config.control_learning_rate
        if keys.refine:
            keys.batch.windows = 0
        train.train(keys)

    seeds, device = (
        [config.seed + seed for seed in config.seeds],
        torch.device("cuda" if job.hardware.cuda else "cpu"),
    )
    effort = config.noise_steps, config.photographs
    ladder = Ladder(
        Path(config.model), datasets, reels, validation, settings, *effort, device, train_on_keypoints
    )
    with claimed_folder(job.out) as out:
        rungs = {rung: [figures] for rung, figures in ladder.untrained_rungs().items()}
        for done, seed in enumerate(seeds, start=1):
            for rung, figures in ladder.trained_rungs(
                replace(job, out=out / f"seed{seed}", seed=seed)
            ).items():
                rungs.setdefault(rung, []).append(figures)
            write_ladder_page(out / PAGE_FILE, rungs, seeds[:done])
            with atomic_file(out / METRICS_FILE) as partial:
                partial.write_text(json.dumps({"seeds": seeds[:done], "rungs": rungs}, indent=2))
    for rung, *cells in ladder_table(rungs):
        print(f"{rung:38}", *(f"{cell:>22}" for cell in cells))
    announce([out / PAGE_FILE, out / METRICS_FILE])
