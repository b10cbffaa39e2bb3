"""The keys `model`, `refiner`, `image_size` and `device` of the verbs that only predict."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch

from bbtrain.detectors.model import Model, load_model
from bbtrain.inference.engine import EstimatorFactory, torch_engine
from bbtrain.runtime.tracking.bundle import is_bundle, load_bundle
from bbtrain.runtime.tracking.engine import Engine
from bbtrain.settings.verbs import Detect, Eval


def engine_from(config: Detect | Eval, estimator: Callable[[Model], EstimatorFactory]) -> Engine:
    """A run, a checkpoint or a bundle. A bundle brings its own estimator."""
    path = Path(config.model)
    if is_bundle(path):
        engine = load_bundle(path, config.device)
    else:
        model = load_model(path)
        model.detector.to("cuda" if config.device == "auto" and torch.cuda.is_available() else "cpu")
        engine = torch_engine(model.detector, estimator(model))
    engine = engine.at_image_size(config.image_size)
    return engine if config.refiner else replace(engine, crop_size=None)
