"""The keys that `finetune` and `ladder` share."""

from omegaconf import DictConfig

from bbtrain.commands.run_keys import augmentation_from, plain, require_at_least
from bbtrain.datasets.clips import LEAST_FRAMES, Reel, finetuning_spans, labelled_reels
from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.training_set import Span, TrainingSet, merged_classes
from bbtrain.detectors.detector import Detector
from bbtrain.runtime.errors import InputError
from bbtrain.training.depth import DepthSettings

LEAST = {
    "batch.clips": 1,
    "batch.frames": 2,
    "batch.truncate": 1,
    "anchor": 0,
    "honesty": 0,
    "size_spread": 0.01,
}


def clips_from(
    config: DictConfig, datasets: list[Dataset], detector: Detector
) -> tuple[list[Reel], list[Span], DepthSettings]:
    """The tracks to learn from, the sequences to validate on, and how to learn."""
    require_at_least(config, LEAST | {"crops": LEAST_FRAMES, "val_frames": LEAST_FRAMES})
    names = [kind.name for kind in detector.classes]
    parts = [finetuning_spans(dataset, config.val_frames) for dataset in datasets]
    reels = [reel for training, _ in parts for reel in labelled_reels(training) if reel.class_name in names]
    if not reels:
        raise InputError(
            f"{datasets[0].root} has no track of the model's classes ({', '.join(names)}); train on it first"
        )
    corpus = TrainingSet([training for training, _ in parts], merged_classes(datasets))
    keys = ("learn", "anchor", "honesty", "learning_rate", "size_spread", "crops")
    settings = DepthSettings(
        **plain(config.batch),
        **{key: config[key] for key in keys},
        augmentation=augmentation_from(config, corpus),
    )
    return reels, [span for _, validation in parts for span in validation], settings
