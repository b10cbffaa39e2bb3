"""Write a bundle: the graphs, their manifest, and a copy of the runtime that drives them."""

import shutil
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from bbtrain.datasets.dataset import Dataset
from bbtrain.detectors.model import Model
from bbtrain.exporting.agreement import FRAMES, disagreements, example_inputs, tolerance
from bbtrain.exporting.quantising import add_int8
from bbtrain.exporting.tracing import write_onnx
from bbtrain.filters.interface import Estimator
from bbtrain.formats.staging import staged_folder
from bbtrain.formats.text_file import write_yaml
from bbtrain.inference.engine import (
    EstimatorFactory,
    detector_modules,
    estimators_for,
    filter_modules,
    torch_engine,
)
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.tracking.bundle import MANIFEST, VERSION, load_bundle
from bbtrain.runtime.tracking.engine import Engine

PACKAGE = "bbtrain_runtime"
CONVENTIONS = {
    "units": "metres, seconds and radians; quaternions are x y z w",
    "world": "z up",
    "camera": "x right, y down, z forward; the centre of the top left pixel is (0, 0)",
    "object": "origin at the centre; x along the length, y along the width, z up",
    "corners": "corner i is element i of itertools.product((-0.5, 0.5), repeat=3), times the sides",
    "images": "BGR, 8 bits, height by width by channel",
    "depth": "the distance from the camera to the object's centre",
}
_RUNTIME = Path(__file__).parents[1] / "runtime"
_TEMPLATES = Path(__file__).with_name("templates")


def export_bundle(model: Model, estimator: EstimatorFactory, out: Path, data: Sequence[Dataset] = ()) -> None:
    """Write the bundle, unless it disagrees with torch. With `data`, its networks get twins in int8."""
    detector = model.detector.cpu()
    reference, estimators = torch_engine(detector, estimator), estimators_for(detector, estimator)
    with staged_folder(out) as folder:
        examples = example_inputs(reference)
        for name, module in (detector_modules(detector) | filter_modules(estimators)).items():
            write_onnx(reference, name, module, examples[name], folder / f"{name}.onnx")
        manifest = _manifest(reference, estimators, model.run)
        write_yaml(folder / MANIFEST, manifest)
        gaps = _compare(reference, folder, out)
        if data:
            manifest["detector"]["int8"] = add_int8(load_bundle(folder, device="cpu"), data, folder)
        write_yaml(folder / MANIFEST, manifest | {"difference_from_torch": {"frames": FRAMES, **gaps}})
        _copy_runtime(folder)


def _compare(reference: Engine, folder: Path, out: Path) -> dict[str, float]:
    try:
        gaps = disagreements(reference, load_bundle(folder, device="cpu"))
    except Exception as error:  # ONNX Runtime's errors share no narrower base.
        reason = " ".join(str(error).replace(f"{folder}/", "").split())[:300]
        raise InputError(
            f"{out} is not written, since ONNX Runtime cannot run the graphs: {reason}"
        ) from error
    for part, gap in gaps.items():
        if not gap <= tolerance(part):
            raise InputError(
                f"{out} is not written, since its {part.replace('_', ' ')} differs from torch by {gap:.2g} "
                f"(limit {tolerance(part):g}). Code that branches on a tensor's value does not export."
            )
    return gaps


def _manifest(engine: Engine, estimators: list[Estimator], run: dict[str, Any]) -> dict[str, Any]:
    return {
        "version": VERSION,
        "bbtrain": version("bbtrain"),
        "classes": [
            {"name": kind.name, "symmetry": kind.symmetry, "motion": kind.motion}
            | engine.priors[kind.name]._asdict()
            for kind in engine.classes
        ],
        "detector": {
            "image_size": engine.image_size,
            "crop_size": engine.crop_size,
            "min_score": engine.min_score,
            "trust": "trust" in engine.graphs,
            "size_head": engine.sees_size,
        },
        "estimator": {"name": engine.estimator, "noise": {each.motion: each.noise() for each in estimators}},
        "conventions": CONVENTIONS,
        "run": run,
    }


def _copy_runtime(folder: Path) -> None:
    shutil.copytree(_RUNTIME, folder / PACKAGE, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("README.md", "track.py", "ros_node.py", "ros_parameters.yaml", f"{PACKAGE}/__init__.py"):
        shutil.copyfile(_TEMPLATES / f"{Path(name).name}.txt", folder / name)
