"""`bbtrain train`"""

import time
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from bbtrain.commands.closing import announce
from bbtrain.commands.run_keys import (
    augmentation_from,
    beside,
    datasets_from,
    plain,
    require_at_least,
    run_from,
)
from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.training_set import TrainingSet, merged_classes, training_spans
from bbtrain.detectors.detector import build_detector, carried_over
from bbtrain.detectors.model import MODEL_FILE, load_model
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.output import is_lead_process
from bbtrain.training.keypoints import KeypointLesson, KeypointSettings
from bbtrain.training.run import run_lesson
from bbtrain.training.supervisor import PAGE_FILE, Budget

VAL_FRAMES_A_MINUTE, FEWEST_VAL_FRAMES, MOST_VAL_FRAMES = 4, 10, 40
SEARCH_EVERY = 3


def run(config: DictConfig) -> None:
    last, out = train(config)[-1], Path(config.out)
    if is_lead_process():
        split = next((name for name in ("test", "val") if last.splits.get(name)), "train")
        keys = {"model": out, "data": last.root, "split": split, "out": beside(out, "eval")}
        announce([out / MODEL_FILE, out / PAGE_FILE], "eval", **keys)


def train(config: DictConfig) -> list[Dataset]:
    """Write the run, and return the datasets that it read."""
    job = run_from(config, began=time.monotonic())
    least = {"batch.windows": 0 if config.model and config.refine else 2, "batch.crops": 2, "search_every": 0}
    require_at_least(config, least | {"batch.window_size": 64, "image_size": 32, "val_frames": 1})
    if config.batch.window_size % 32:
        raise InputError(f"batch.window_size={config.batch.window_size} must be a multiple of 32")
    datasets = datasets_from(config)
    start = None if config.model is None else load_model(config.model).detector
    training, validation = zip(*map(training_spans, datasets), strict=True)
    corpus = TrainingSet(list(training), merged_classes(datasets))

    def make_lesson(device: torch.device) -> KeypointLesson:
        # A finder that does not learn must keep the scale that it knows.
        usual_size = start.image_size if start and not config.batch.windows else corpus.image_size()
        settings = {
            "finder": _finder_settings(config.detector),
            "refiner": plain(config.refiner) if config.refine else None,
            "image_size": config.image_size or usual_size,
        }
        if start is None:
            detector = build_detector(settings, corpus.classes, corpus.lengths(), config.pretrained)
        else:
            detector = carried_over(start, settings, corpus.classes, corpus.lengths(), config.pretrained)
        usual_search = SEARCH_EVERY if corpus.has_empty_footage else 0
        lesson_settings = KeypointSettings(
            **plain(config.batch),
            search_every=usual_search if config.search_every is None else config.search_every,
            learning_rate=config.learning_rate,
            val_frames=config.val_frames or _affordable_frames(job.budget),
            augmentation=augmentation_from(config, corpus),
        )
        return KeypointLesson(detector, corpus, list(validation), lesson_settings, resumed=start is not None)

    run_lesson(job, datasets, make_lesson)
    return datasets


def _affordable_frames(budget: Budget) -> int:
    """Whole frames are slow to validate on, and must not eat a short run's minutes."""
    if budget.steps is not None:
        return MOST_VAL_FRAMES
    return min(MOST_VAL_FRAMES, max(FEWEST_VAL_FRAMES, round(VAL_FRAMES_A_MINUTE * budget.minutes)))


def _finder_settings(detector: DictConfig) -> dict[str, Any]:
    if detector.name != "plugin":
        return plain(detector)
    if detector.plugin is None:
        raise InputError("detector=plugin needs detector.plugin=, the name of an installed finder")
    return plain(detector.settings) | {"name": detector.plugin}
