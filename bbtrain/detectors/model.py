"""Checkpoints: a detector, the filter noise learned with it, and where it came from."""

import logging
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
from bbtrain.runtime.tracking.priors import SizePrior

VERSION = 3
MODEL_FILE = "model.pt"

log = logging.getLogger(__name__)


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
        "priors": [prior._asdict() for prior in detector.priors.values()],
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
        stored = _migrated(stored, file) if stored["version"] < VERSION else stored
        classes = [ObjectClass(**kind) for kind in stored["classes"]]
        priors = [SizePrior(**prior) for prior in stored["priors"]]
        detector = build_detector(stored["settings"], classes, priors, pretrained=False)
        if "refiner.size_head.doubt" in stored["weights"]:
            detector.add_size_head()
        if "trust.weight" in stored["weights"]:
            detector.add_trust()
        detector.load_state_dict(stored["weights"])
        return Model(detector.eval(), stored["noise"], stored["run"])
    except (pickle.UnpicklingError, RuntimeError, ValueError, TypeError, LookupError, EOFError):
        raise InputError(f"{file} is damaged, or is no bbtrain checkpoint; {remedy}") from None


def _migrated(stored: dict[str, Any], file: Path) -> dict[str, Any]:
    """Formats 1 and 2 hold a length for each class, and noise for the filters of their day."""
    noise = {
        "bearing_box_paper" if name == "bearing_box" else name: own for name, own in stored["noise"].items()
    }
    if bank := noise.pop("size_bank", None):
        kept = {motion: own for motion, own in bank.items() if (stored["version"], motion) == (2, "generic")}
        noise |= {"size_bank": kept} if kept else {}
        if kept != bank:
            log.warning("%s has noise for an earlier size_bank, which is not used; fine-tune it again.", file)
    return stored | {"priors": [{"length": length} for length in stored["lengths"]], "noise": noise}
