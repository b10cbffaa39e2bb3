"""`bbtrain finetune`"""

import time

import torch
from omegaconf import DictConfig

from bbtrain.commands.clip_keys import clips_from
from bbtrain.commands.closing import announce
from bbtrain.commands.estimator_keys import estimator_factory
from bbtrain.commands.run_keys import beside, datasets_from, run_from
from bbtrain.detectors.model import MODEL_FILE, load_model
from bbtrain.runtime.io.output import is_lead_process
from bbtrain.training.depth import DepthLesson, Footage
from bbtrain.training.rehearsal import Rehearsal
from bbtrain.training.run import run_lesson
from bbtrain.training.supervisor import PAGE_FILE


def run(config: DictConfig) -> None:
    job = run_from(config, began=time.monotonic())
    datasets, model = datasets_from(config), load_model(config.model)
    estimator = estimator_factory(config.estimator, model.noise)
    reels, validation, settings = clips_from(config, datasets, model.detector)

    def make_lesson(device: torch.device) -> DepthLesson:
        detector = model.detector.to(device)
        footage = Footage.shoot(detector, reels, Rehearsal(detector, validation), settings, job.seed)
        return DepthLesson(model, estimator, footage, settings)

    progress = run_lesson(job, datasets, make_lesson)
    if not is_lead_process():
        return
    before, after = progress.validations[0]["error"], progress.best["error"]
    if after < before:
        print(f"Validation NIDE fell from {before:.3f} to {after:.3f}.")
    else:
        print(f"Validation NIDE never fell below {before:.3f}; the model is handed back as it was given.")
    keys = {"model": job.out, "estimator": config.estimator.name, "out": beside(job.out, "bundle")}
    announce([job.out / MODEL_FILE, job.out / PAGE_FILE], "export", **keys)
