"""`bbtrain export`."""

import logging
from pathlib import Path

from bbtrain.commands.closing import announce
from bbtrain.commands.estimator_keys import estimator_factory
from bbtrain.datasets.dataset import Dataset, open_datasets
from bbtrain.detectors.model import Model, load_model
from bbtrain.exporting.agreement import FRAMES
from bbtrain.exporting.bundle import export_bundle
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.tracking.bundle import is_bundle, read_manifest
from bbtrain.settings.verbs import Export

log = logging.getLogger(__name__)


def run(config: Export) -> None:
    export(config)
    out = Path(config.out)
    print(f"The bundle agrees with torch on test pictures and over flights of {FRAMES} frames.")
    if quantised := read_manifest(out)["detector"].get("int8"):
        print(f"On held-out frames, its {' and '.join(quantised)} in int8 stayed close to float32.")
    announce([out], "track", model=out, source="VIDEO", camera="CALIBRATION", poses="POSE_LOG", out="tracked")


def export(config: Export) -> None:
    path, out = Path(config.model), Path(config.out)
    if is_bundle(path):
        raise InputError(f"{path} is a bundle already; give model= the run that it came from.")
    model = load_model(path)
    model.run = {"model": str(path), **model.run}
    if config.min_score is not None:
        model.detector.settings["min_score"] = config.min_score
    export_bundle(
        model, estimator_factory(config.estimator, learned=model.noise), out, _datasets(config, model)
    )


def _datasets(config: Export, model: Model) -> list[Dataset]:
    """Those on which to calibrate. A run's own are used where they still are."""
    if not config.int8:
        return []
    if config.data is not None:
        return open_datasets(config.data)
    try:
        return open_datasets(model.run["config"]["data"])
    except (KeyError, InputError):
        log.warning("The run's data is not at hand, so the networks stay in float32. For int8, give data=.")
        return []
