"""`bbtrain finetune`"""

import time
from pathlib import Path

import torch
from omegaconf import DictConfig

from bbtrain.commands.closing import announce
from bbtrain.commands.estimator_keys import estimator_factory
from bbtrain.commands.run_keys import augmentation_from, datasets_from, plain, require_at_least, run_from
from bbtrain.datasets.clips import LEAST_FRAMES, finetuning_spans, labelled_reels
from bbtrain.datasets.corpus import Corpus, merged_classes
from bbtrain.detectors.model import MODEL_FILE, load_model
from bbtrain.formats.errors import InputError
from bbtrain.formats.output import is_lead_process
from bbtrain.training.depth import DepthLesson, DepthSettings
from bbtrain.training.rehearsal import Rehearsal
from bbtrain.training.run import run_lesson
from bbtrain.training.supervisor import PAGE_FILE


def run(config: DictConfig) -> None:
    job = run_from(config, began=time.monotonic())
    least = {"batch.clips": 1, "batch.frames": 2, "batch.truncate": 1, "crops": LEAST_FRAMES}
    require_at_least(
        config, least | {"anchor": 0, "honesty": 0, "size_spread": 0.01, "val_frames": LEAST_FRAMES}
    )
    datasets, model = datasets_from(config), load_model(config.model)
    estimator = estimator_factory(config.estimator, model.noise)
    names = [kind.name for kind in model.detector.classes]
    training, validation = zip(
        *(finetuning_spans(dataset, config.val_frames) for dataset in datasets), strict=True
    )
    reels = [reel for spans in training for reel in labelled_reels(spans) if reel.class_name in names]
    if not reels:
        raise InputError(
            f"{datasets[0].root} has no track of the model's classes ({', '.join(names)}); train on it first"
        )
    settings = DepthSettings(
        **plain(config.batch),
        **{
            key: config[key]
            for key in ("learn", "anchor", "honesty", "learning_rate", "size_spread", "crops")
        },
        augmentation=augmentation_from(config, Corpus(list(training), merged_classes(datasets))),
    )

    def make_lesson(device: torch.device) -> DepthLesson:
        rehearsal = Rehearsal(model.detector.to(device), [span for spans in validation for span in spans])
        if not any(scores.objects for scores in rehearsal.scores):
            raise InputError(
                f"{datasets[0].root} has no track of the model's classes to validate on; add a val split"
            )
        return DepthLesson(model, estimator, reels, rehearsal, settings, job.seed)

    progress = run_lesson(job, datasets, make_lesson)
    if is_lead_process():
        out, before, after = Path(config.out), progress.validations[0]["error"], progress.best["error"]
        if after < before:
            print(f"Validation NIDE fell from {before:.3f} to {after:.3f}.")
        else:
            print(
                f"Validation NIDE stayed at {before:.3f} at best, so the model is handed back as it was given."
            )
        bundle = out.resolve().with_name(f"{out.resolve().name}_bundle")
        announce(
            [out / MODEL_FILE, out / PAGE_FILE],
            "export",
            model=out,
            estimator=config.estimator.name,
            out=bundle,
        )
