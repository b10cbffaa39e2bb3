"""`bbtrain ablate`: estimators and ways of training them, from the plainest up."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch

from bbtrain.commands.closing import announce
from bbtrain.commands.config import verb_settings
from bbtrain.commands.finetune import clip_data, finetune
from bbtrain.commands.fit_keys import check_fit
from bbtrain.commands.train import train
from bbtrain.datasets.dataset import open_datasets
from bbtrain.detectors.model import load_model
from bbtrain.reports.ablation import ablation_table, write_ablation_page
from bbtrain.reports.sweep_folder import METRICS_FILE
from bbtrain.reports.training import PAGE_FILE
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.output import claimed_folder
from bbtrain.settings.training import Ablate, Finetune, FitOnClips
from bbtrain.training.ablation import AblationScorer
from bbtrain.training.datamodules import FinetuneDataModule
from bbtrain.training.hardware import trainer_arguments
from bbtrain.training.run import write_json

UNTRAINED = {
    "0 fixed_size": "fixed_size",
    "0 bearing_only": "bearing_only",
    "0 bearing_angle": "bearing_angle",
    "1 bearing_box_paper": "bearing_box_paper",
    "2 bearing_box, as shipped": "bearing_box",
    "3 size_bank, as shipped": "size_bank",
}


def run(settings: Ablate) -> None:
    check(settings)
    base, device = Path(settings.model), torch.device(trainer_arguments(settings.trainer)["accelerator"])
    clip_data(settings, load_model(base))  # Refuses data without tracks before the long work.
    scorer = AblationScorer(open_datasets(settings.data), settings.photographs, settings.size_spread, device)
    seeds = [settings.seed + seed for seed in settings.seeds]
    with claimed_folder(Path(settings.out)) as out:
        results = {name: [scorer.score(base, estimator, False)] for name, estimator in UNTRAINED.items()}
        for done, seed in enumerate(seeds, start=1):
            for name, variant in _train_variants(settings, seed).items():
                results.setdefault(name, []).append(scorer.score(*variant))
            write_ablation_page(out / PAGE_FILE, results, seeds[:done])
            write_json(out / METRICS_FILE, {"seeds": seeds[:done], "rungs": results})
    for name, *cells in ablation_table(results):
        print(f"{name:38}", *(f"{cell:>22}" for cell in cells))
    announce([out / PAGE_FILE, out / METRICS_FILE])


def check(settings: Ablate) -> None:
    if (settings.trainer["devices"], settings.trainer["num_nodes"]) != (1, 1) or settings.learn == "noise":
        raise InputError("ablate runs on one device, with more than learn=noise; sweep seed= to use more")
    if not settings.seeds or min(settings.seeds) < 0:
        raise InputError(f"seeds={settings.seeds} must be a list of whole numbers, as in seeds=[0,1,2]")
    check_fit(settings)


def _train_variants(settings: Ablate, seed: int) -> dict[str, tuple[Path, str]]:
    """For each trained variant its run and its estimator."""
    base, learn = Path(settings.model), settings.learn

    def keys(name: str) -> dict[str, Any]:
        out = str(Path(settings.out, f"seed{seed}", name))
        loggers = {
            k: v | {"save_dir": out} if "save_dir" in v else v for k, v in (settings.logger or {}).items()
        }
        return {"out": out, "seed": seed, "logger": loggers}

    shared = {each.name: getattr(settings, each.name) for each in fields(FitOnClips)}
    shared["seed"] = seed

    def tune(start: Path, name: str, part: str, data: FinetuneDataModule, prefix: str = "") -> Path:
        own: dict[str, Any] = keys(f"{prefix}{name}_{part}") | {"model": str(start), "learn": part}
        if part == "noise":
            own["trainer"] = settings.trainer | {"max_steps": settings.noise_steps}
        finetune(Finetune(**shared | own, estimator={"name": name, "noise": {}}), data)
        return Path(own["out"])

    data = clip_data(FitOnClips(**shared), model := load_model(base))
    fitted = {name: tune(base, name, "noise", data) for name in ("bearing_box", "size_bank")}
    tuned = {name: tune(base, name, learn, data) for name in fitted}

    # The control learns from the keypoint loss, with the same tracks, budget and augmentation.
    control = verb_settings("train", model=base, data=settings.data, out=settings.out)
    same = {name: shared[name] for name in ("minutes", "augment", "trainer", "optimizer", "workers", "wandb")}
    control = replace(control, **same, **keys("control"), learning_rate=settings.control_learning_rate)
    control.refine, control.image_size = model.detector.refiner is not None, model.detector.image_size
    control.batch.windows = 0 if control.refine else None
    train(control)
    own_data = clip_data(FitOnClips(**shared), load_model(control.out))
    refitted = tune(Path(control.out), "size_bank", "noise", own_data, "control_")
    return {
        "2 bearing_box, noise fitted": (fitted["bearing_box"], "bearing_box"),
        "3 size_bank, noise fitted": (fitted["size_bank"], "size_bank"),
        "4 size_bank, control with the shipped noise": (Path(control.out), "size_bank"),
        "4 size_bank, control": (refitted, "size_bank"),
        **{f"5 {name}, fine-tuned": (run, name) for name, run in tuned.items()},
    }
