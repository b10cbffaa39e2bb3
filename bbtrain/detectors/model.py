"""Checkpoints: a detector, the filter noise learned with it, and where it came from."""

import pickle
import zipfile
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch

from bbtrain.detectors.detector import Detector, build_detector
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.io.output import atomic_file

VERSION = 2  # Version 1 has no trust head.
MODEL_FILE = "model.pt"


@dataclass
class Model:
    detector: Detector
    # Learned settings, by estimator and then by motion.
    noise: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)
    run: dict[str, Any] = field(default_factory=dict)


def save_model(model: Model, path: Path) -> None:
    """Write plain containers and tensors only, so that loading runs no code."""
    detector, weights = model.detector, model.detector.state_dict()
    if detector.trust is not None and not any(each.any() for each in detector.trust.parameters()):
        weights = {key: value for key, value in weights.items() if not key.startswith("trust.")}
    stored = {
        "version": VERSION,
        "settings": detector.settings,
        "classes": [asdict(kind) for kind in detector.classes],
        "lengths": [None if length is None else float(length) for length in detector.lengths],
        "weights": {key: value.detach().cpu() for key, value in weights.items()},
        "noise": model.noise,
        "run": model.run,
    }
    with atomic_file(path) as partial, partial.open("wb") as file:
        torch.save(stored, file)


def load_model(path: Path | str) -> Model:
    """The model in a run folder or a checkpoint, on the CPU and ready to predict."""
    path = Path(path)
    file = path / MODEL_FILE if path.is_dir() else path
    remedy = "give model= the folder that `bbtrain train` or `bbtrain finetune` wrote"
    if not file.is_file():
        raise InputError(f"{file} does not exist; {remedy}")
    try:
        if not zipfile.is_zipfile(file):
            raise ValueError
        stored = torch.load(file, map_location="cpu", weights_only=True)
        if stored["version"] > VERSION:
            raise InputError(f"{file} has format version {stored['version']}; upgrade bbtrain to read it")
        classes = [ObjectClass(**kind) for kind in stored["classes"]]
        detector = build_detector(stored["settings"], classes, stored["lengths"], pretrained=False)
        if "trust.weight" in stored["weights"]:
            detector.add_trust()
        detector.load_state_dict(stored["weights"])
        return Model(detector.eval(), stored["noise"], stored["run"])
    except (pickle.UnpicklingError, RuntimeError, ValueError, TypeError, LookupError, EOFError):
        raise InputError(f"{file} is damaged, or is no bbtrain checkpoint; {remedy}") from None
