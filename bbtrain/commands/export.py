"""`bbtrain export`."""

from pathlib import Path

from bbtrain.commands.closing import announce
from bbtrain.commands.estimator_keys import estimator_factory
from bbtrain.detectors.model import load_model
from bbtrain.exporting.agreement import FRAMES
from bbtrain.exporting.bundle import export_bundle
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.tracking.bundle import is_bundle
from bbtrain.settings.verbs import Export


def run(config: Export) -> None:
    export(config)
    out = Path(config.out)
    print(f"The bundle agrees with torch on test pictures and over flights of {FRAMES} frames.")
    announce([out], "track", model=out, source="VIDEO", camera="CALIBRATION", poses="POSE_LOG", out="tracked")


def export(config: Export) -> None:
    path, out = Path(config.model), Path(config.out)
    if is_bundle(path):
        raise InputError(f"{path} is a bundle already; give model= the run that it came from.")
    model = load_model(path)
    model.run = {"model": str(path), **model.run}
    if config.min_score is not None:
        model.detector.settings["min_score"] = config.min_score
    export_bundle(model, estimator_factory(config.estimator, learned=model.noise), out)
