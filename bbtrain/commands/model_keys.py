"""The keys `model`, `refiner`, `image_size`, `int8` and `device` of the verbs that only predict."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch

from bbtrain.detectors.model import Model, load_model
from bbtrain.inference.engine import EstimatorFactory, torch_engine
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.tracking.bundle import is_bundle, load_bundle
from bbtrain.runtime.tracking.engine import Engine
from bbtrain.settings.verbs import Detect, Eval


def engine_from(config: Detect | Eval, estimator: Callable[[Model], EstimatorFactory]) -> Engine:
    """A run, a checkpoint or a bundle. A bundle brings its own estimator."""
    path = Path(config.model)
    if is_bundle(path):
        engine = load_bundle(path, config.device, int8=config.int8)
    else:
        model, usable = load_model(path), ["cpu", *["cuda"] * torch.cuda.is_available()]
        if config.device not in ("auto", *usable):
            raise InputError(
                f"torch cannot run on device={config.device} here; give auto, or a bundle as model=."
            )
        model.detector.to(usable[-1] if config.device == "auto" else config.device)
        engine = torch_engine(model.detector, estimator(model))
    engine = engine.at_image_size(config.image_size)
    return engine if config.refiner else replace(engine, crop_size=None)
