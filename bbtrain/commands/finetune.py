"""`bbtrain finetune`"""

import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bbtrain.commands.camera_keys import camera_from
from bbtrain.commands.closing import announce
from bbtrain.commands.estimator_keys import estimator_factory
from bbtrain.commands.fit_keys import Run, beside, check_fit, factory
from bbtrain.detectors.model import MODEL_FILE, Model, load_model
from bbtrain.formats.calibrations import read_mount
from bbtrain.reports.training import LEAST_TRACKS, PAGE_FILE, verdict
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.camera_path import camera_path
from bbtrain.runtime.io.output import is_lead_process
from bbtrain.runtime.tracking.priors import Priors
from bbtrain.settings.training import Finetune, FitOnClips
from bbtrain.training.datamodules import FinetuneDataModule
from bbtrain.training.modules import FinetuneModule
from bbtrain.training.sized_videos import SizedVideos

VIDEO_KEYS = ("size", "camera", "fov", "mount")
# Compiling takes a minute or two, once for each machine and batch size.
COMPILED_FROM_MINUTES, COMPILED_FROM_STEPS = 10, 60


def run(settings: Finetune) -> None:
    results, out = finetune(settings), Path(settings.out)
    if not is_lead_process():
        return
    if "start" in results:
        print(verdict(results["start"], results["best"], results["last"]))
    keys = {"model": out, "estimator": settings.estimator["name"], "out": beside(out, "bundle")}
    announce([out / MODEL_FILE, out / PAGE_FILE], "export", **keys)


def finetune(settings: Finetune, data: FinetuneDataModule | None = None) -> dict[str, Any]:
    """`data` may hold the features of another run from the same body."""
    check(settings)
    job = Run(settings, validate_start=True)
    model = load_model(settings.model)
    data = data or clip_data(settings, model, _videos(settings, model))
    if not data.features:  # Before the folder is claimed: bad input must not cost the user an earlier run.
        data.encode(job.trainer.strategy.root_device)
    is_long = False
    if job.config["steps"] is None:  # `steps=` is taken at its word.
        job.trainer.fit_loop.epoch_loop.max_steps = steps = data.useful_steps(settings.learn)
        is_long = settings.minutes >= COMPILED_FROM_MINUTES and steps >= COMPILED_FROM_STEPS
        if len(data.held_out or ()) < LEAST_TRACKS:  # No change could be accepted.
            job.trainer.limit_train_batches = 0
    loss_keys = {"truncate": settings.batch.truncate} if settings.batch.truncate else {}
    if settings.loss.get("compile", False) is None:
        loss_keys["compile"] = is_long and job.trainer.world_size == 1 and bool(shutil.which("g++"))
    module = FinetuneModule(
        model,
        estimator_factory(settings.estimator, model.noise),
        settings.learn,
        factory("loss", settings.loss)(**loss_keys),
        factory("optimizer", settings.optimizer),
        settings.learning_rate,
        settings.size_spread,
    )
    return job.fit(module, data)


def clip_data(settings: FitOnClips, model: Model, videos: SizedVideos | None = None) -> FinetuneDataModule:
    sizes: dict[str, Any] = {
        "batch": asdict(settings.batch),
        "crops": settings.crops,
        "val_frames": settings.val_frames,
        "val_share": settings.val_share,
        "videos": videos,
    }
    return FinetuneDataModule(
        settings.data, model, settings.learn, augment=asdict(settings.augment), seed=settings.seed, **sizes
    )


def _videos(settings: Finetune, model: Model) -> SizedVideos | None:
    if settings.source is None or settings.size is None:
        return None
    Priors(model.detector.priors, settings.size, None)  # Refuses impossible sizes, and unknown classes.
    camera, mount = camera_from(settings), read_mount(Path(settings.mount)) if settings.mount else None
    return SizedVideos(Path(settings.source), camera, camera_path(None, mount=mount), settings.size)


def check(settings: Finetune) -> None:
    if not (settings.data or settings.source):
        raise InputError(
            "finetune needs data=, a labelled dataset, or source=, videos of an object of known size."
        )
    if settings.source and settings.size is None:
        raise InputError("source= needs size=, the length in metres of the object in those videos.")
    if not settings.source and (given := [key for key in VIDEO_KEYS if getattr(settings, key) is not None]):
        raise InputError(f"{given[0]}= describes the videos of source=; give that too, or leave it out.")
    if "finder_weight" in settings.loss:
        raise InputError("loss=keypoint is for train; finetune takes loss=depth")
    estimator_factory(settings.estimator)
    check_fit(settings)
