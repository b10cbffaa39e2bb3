"""The engine's graphs as torch modules. Evaluation runs these very modules, and export traces them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from bbtrain.detectors.detector import Detector
from bbtrain.detectors.trust import WithTrust
from bbtrain.filters.interface import Estimator, Measurement, measure
from bbtrain.geometry.lift import Lifted, lift
from bbtrain.geometry.trust import trusted
from bbtrain.runtime.tracking.engine import Engine, Graph, Observation

EstimatorFactory = Callable[[str], Estimator]
_OBSERVED = len(Observation._fields)


class LiftGraph(nn.Module):
    def forward(self, rays: Tensor, weights: Tensor, sides: Tensor) -> tuple[Tensor, ...]:
        return tuple(lift(rays, weights, sides))


class TrustGraph(nn.Module):
    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        *lifted, up, trust = inputs
        return tuple(trusted(Lifted(*lifted), up, trust))[:-1]


class StartGraph(nn.Module):
    def __init__(self, estimator: Estimator) -> None:
        super().__init__()
        self.estimator = estimator

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        size, size_spread = inputs[_OBSERVED:]
        measurement = as_measurement(inputs, dt=size * 0, seen=size > 0)
        state = self.estimator.start(measurement, size, size_spread)
        return *self.estimator.read(state), *state


class StepGraph(nn.Module):
    def __init__(self, estimator: Estimator, coasting: bool) -> None:
        super().__init__()
        self.estimator, self.coasting = estimator, coasting

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        dt, seen, *before = inputs[_OBSERVED:]
        advance = self.estimator.coast if self.coasting else self.estimator.step
        state = advance(tuple(before), as_measurement(inputs, dt, seen))
        return *self.estimator.read(state), *state


def detector_modules(detector: Detector) -> dict[str, nn.Module]:
    modules: dict[str, nn.Module] = {"finder": detector.finder}
    last = "finder" if detector.refiner is None else "refiner"
    if detector.trust is None:
        return modules | {last: detector.last_network}
    return modules | {last: WithTrust(detector.last_network, detector.trust), "trust": TrustGraph()}


def filter_modules(estimators: Iterable[Estimator]) -> dict[str, nn.Module]:
    """The lift, and the stages of each motion's estimator."""
    modules: dict[str, nn.Module] = {"lift": LiftGraph()}
    for estimator in estimators:
        modules[f"start_{estimator.motion}"] = StartGraph(estimator)
        modules[f"step_{estimator.motion}"] = StepGraph(estimator, coasting=False)
        modules[f"coast_{estimator.motion}"] = StepGraph(estimator, coasting=True)
    return modules


def estimators_for(detector: Detector, estimator: EstimatorFactory) -> list[Estimator]:
    return [estimator(motion) for motion in sorted({kind.motion for kind in detector.classes})]


def torch_engine(detector: Detector, estimator: EstimatorFactory | None = None) -> Engine:
    """An engine that runs each module on the device where it is. Without an estimator it only detects."""
    estimators = [] if estimator is None else estimators_for(detector, estimator)
    modules = detector_modules(detector) | filter_modules(estimators)
    return Engine(
        classes=tuple(detector.classes),
        priors=detector.priors,
        image_size=detector.image_size,
        crop_size=None if detector.refiner is None else detector.refiner.crop_size,
        min_score=detector.min_score,
        estimator=estimators[0].name if estimators else None,
        graphs={name: as_graph(module) for name, module in modules.items()},
        sees_size=detector.size_head is not None,
    )


def recording(engine: Engine, calls: dict[str, list[tuple[np.ndarray, ...]]]) -> Engine:
    """The engine, with the arguments of each graph's calls noted under its name."""

    def noted(name: str, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        calls.setdefault(name, []).append(arrays)
        return engine.graphs[name](*arrays)

    return replace(engine, graphs={name: partial(noted, name) for name in engine.graphs})


def as_graph(module: nn.Module) -> Graph:
    """A module as a function of arrays. It runs in evaluation mode, and is left in the mode it was in."""

    def run(*arrays: np.ndarray) -> list[np.ndarray]:
        device = next(module.parameters(), torch.empty(0)).device
        training = [part for part in module.modules() if part.training]
        for part in training:
            part.training = False
        try:
            with torch.no_grad(), torch.autocast(device.type, enabled=False):
                outputs = module(*(torch.from_numpy(np.array(array)).to(device) for array in arrays))
        finally:
            for part in training:
                part.training = True
        return [output.detach().cpu().numpy() for output in outputs]

    return run


def as_measurement(observation: Sequence[Tensor], dt: Tensor, seen: Tensor) -> Measurement:
    """`observation` starts with the fields of `Observation`."""
    *lifted, sides, world_from_camera = observation[:_OBSERVED]
    return measure(Lifted(*lifted), sides, world_from_camera, dt, seen)
