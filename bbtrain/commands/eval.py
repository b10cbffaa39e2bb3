"""`bbtrain eval`."""

import logging
from pathlib import Path
from typing import Any

from tqdm import tqdm

from bbtrain.commands.closing import announce
from bbtrain.commands.estimator_keys import estimator_factory
from bbtrain.commands.model_keys import engine_from
from bbtrain.datasets.dataset import Dataset
from bbtrain.evaluation.detection import score_detections
from bbtrain.evaluation.report import METRICS, PAGE, headline, write_report
from bbtrain.evaluation.tracking import score_tracking
from bbtrain.formats.staging import staged_folder
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.tracking.bundle import is_bundle
from bbtrain.runtime.tracking.engine import Engine
from bbtrain.runtime.tracking.tracker import TrackerSettings
from bbtrain.settings.verbs import Eval

log = logging.getLogger(__name__)


def run(config: Eval) -> None:
    metrics, out = evaluate(config), Path(config.out)
    print(headline(metrics))
    next_verb = None if is_bundle(Path(config.model)) else "export"
    announce(
        [out / METRICS, out / PAGE], next_verb, model=config.model, out=out.resolve().with_name("bundle")
    )


def evaluate(config: Eval) -> dict[str, Any]:
    paths = [config.data] if isinstance(config.data, str) else list(config.data)
    datasets = [Dataset.open(path) for path in paths]
    sequences = [sequence for dataset in datasets for sequence in dataset.split(config.split)]
    frames = [(sequence, frame) for sequence in sequences for frame in range(0, len(sequence), config.every)]
    if not frames:
        raise InputError(
            f"The {config.split} split of {', '.join(paths)} has no frames; give another split=."
        )
    settings = TrackerSettings(
        size_spread=config.size_spread, min_score=config.min_score, find_interval=config.find_interval
    )
    engine = engine_from(config, lambda model: estimator_factory(config.estimator, learned=model.noise))
    _check_classes(engine, datasets)
    if engine.estimator != config.estimator["name"] and is_bundle(Path(config.model)):
        log.warning("A bundle is scored with its own estimator, %s.", engine.estimator)
    with staged_folder(Path(config.out)) as folder:
        shown = tqdm(frames, desc="Detecting", unit="frame", leave=False, disable=None)
        detection = score_detections(engine, shown, config.min_score)
        tracking = score_tracking(engine, sequences, settings, progress=True, prior=True)
        subject: dict[str, Any] = {"model": config.model, "data": ", ".join(paths), "split": config.split}
        subject |= {"refiner": engine.crop_size is not None, "estimator": engine.estimator}
        subject["min_score"] = engine.lowest_score(config.min_score)
        return write_report(folder, subject, detection, tracking)


def check(config: Eval) -> None:
    estimator_factory(config.estimator)


def _check_classes(engine: Engine, datasets: list[Dataset]) -> None:
    known = [kind.name for kind in engine.classes]
    for dataset in datasets:
        unknown = [name for name in dataset.classes if name not in known]
        if unknown and len(unknown) == len(dataset.classes):
            raise InputError(
                f"{dataset.root} has none of the model's classes ({', '.join(known)}); give another data=."
            )
        if unknown:
            log.warning("The model has no class %s, so those labels are not scored.", ", ".join(unknown))
