"""Train 3D bounding-box detectors through the filter that turns their boxes into metric tracks.

The names in `__all__` are the public interface, which later releases keep. All else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bbtrain.commands.api import evaluate, export, finetune, label, train
    from bbtrain.detectors.model import load_model
    from bbtrain.filters.interface import Estimate, Estimator, Measurement, measure
    from bbtrain.filters.registry import build_estimator
    from bbtrain.formats.calibrations import read_camera
    from bbtrain.geometry.lift import Lifted, lift_pixels
    from bbtrain.inference.replay import run_filter
    from bbtrain.runtime.errors import InputError
    from bbtrain.runtime.geometry.camera import Camera
    from bbtrain.runtime.tracking.bundle import load_bundle
    from bbtrain.runtime.tracking.tracker import Track, Tracker, TrackerSettings
    from bbtrain.training.callbacks import BestModel, Schedule
    from bbtrain.training.clip_filter import ClipFilter
    from bbtrain.training.datamodules import DetectorDataModule, FinetuneDataModule
    from bbtrain.training.dataset_clips import DatasetClips
    from bbtrain.training.depth_loss import depth_losses
    from bbtrain.training.modules import DetectorModule, FinetuneModule

# Imported on first use, so that the command's help need not wait for torch.
_HOMES = {
    "commands.api": ("evaluate", "export", "finetune", "label", "train"),
    "detectors.model": ("load_model",),
    "filters.interface": ("Estimate", "Estimator", "Measurement", "measure"),
    "filters.registry": ("build_estimator",),
    "inference.replay": ("run_filter",),
    "formats.calibrations": ("read_camera",),
    "geometry.lift": ("Lifted", "lift_pixels"),
    "runtime.errors": ("InputError",),
    "runtime.geometry.camera": ("Camera",),
    "runtime.tracking.bundle": ("load_bundle",),
    "runtime.tracking.tracker": ("Track", "Tracker", "TrackerSettings"),
    "training.callbacks": ("BestModel", "Schedule"),
    "training.clip_filter": ("ClipFilter",),
    "training.dataset_clips": ("DatasetClips",),
    "training.depth_loss": ("depth_losses",),
    "training.datamodules": ("DetectorDataModule", "FinetuneDataModule"),
    "training.modules": ("DetectorModule", "FinetuneModule"),
}
__all__ = [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"bbtrain.{module}"), name)
    raise AttributeError(f"module 'bbtrain' has no attribute {name!r}")
