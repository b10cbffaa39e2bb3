"""`bbtrain train`"""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from bbtrain.commands.closing import announce
from bbtrain.commands.fit_keys import Run, beside, check_fit, factory
from bbtrain.datasets.dataset import open_datasets
from bbtrain.detectors.backbone import pretrained_config
from bbtrain.detectors.model import MODEL_FILE, load_model
from bbtrain.reports.training import PAGE_FILE
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.output import is_lead_process
from bbtrain.settings.training import Train
from bbtrain.training.datamodules import MOST_VAL_FRAMES, DetectorDataModule
from bbtrain.training.modules import DetectorModule

VAL_FRAMES_A_MINUTE, FEWEST_VAL_FRAMES = 4, 10


def run(settings: Train) -> None:
    train(settings)
    if is_lead_process():
        last, out = open_datasets(settings.data)[-1], Path(settings.out)
        split = next((name for name in ("test", "val") if last.splits.get(name)), "train")
        keys = {"model": out, "data": last.root, "split": split, "out": beside(out, "eval")}
        announce([out / MODEL_FILE, out / PAGE_FILE], "eval", **keys)


def train(settings: Train) -> dict[str, Any]:
    check(settings)
    job = Run(settings, validate_start=settings.model is not None)
    # Whole frames are slow to validate on, and must not eat a short run's minutes.
    affordable = min(MOST_VAL_FRAMES, max(FEWEST_VAL_FRAMES, round(VAL_FRAMES_A_MINUTE * settings.minutes)))
    data = DetectorDataModule(
        settings.data,
        asdict(settings.batch),
        asdict(settings.augment),
        settings.search_every,
        settings.val_frames or (affordable if job.config["steps"] is None else MOST_VAL_FRAMES),
        settings.seed,
        settings.workers,
    )
    job.config["batch"] = asdict(data.size_batch(job.trainer.strategy.root_device))
    finder = settings.detector
    model = data.new_model(
        None if settings.model is None else load_model(settings.model),
        finder["settings"] | {"name": finder["plugin"]} if finder["name"] == "plugin" else finder,
        asdict(settings.refiner),
        settings.refine,
        settings.image_size,
        settings.pretrained,
    )
    loss, optimizer = factory("loss", settings.loss)(), factory("optimizer", settings.optimizer)
    return job.fit(DetectorModule(model, loss, optimizer, settings.learning_rate), data)


def check(settings: Train) -> None:
    if settings.batch.windows in (0, 1) and not (settings.model and settings.refine):
        raise InputError(f"batch.windows={settings.batch.windows} needs model= and a refiner; give 2 or more")
    if settings.detector["name"] == "plugin" and settings.detector["plugin"] is None:
        raise InputError("detector=plugin needs detector.plugin=, the name of an installed finder")
    if "keypoint_weight" in settings.loss:
        raise InputError("loss=depth is for finetune; train takes loss=keypoint")
    for backbone in filter(None, [settings.detector.get("backbone"), settings.refiner.backbone]):
        pretrained_config(backbone)
    check_fit(settings)
