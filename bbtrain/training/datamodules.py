"""The data of `train` and `finetune`. A batch depends only on the seed and the step, so runs repeat."""

import itertools
import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import cv2
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch.utils.data import DataLoader, DistributedSampler

from bbtrain.datasets.augment import Augmentation
from bbtrain.datasets.batches import Batches, BatchShape
from bbtrain.datasets.dataset import Paths, open_datasets
from bbtrain.datasets.tracklets import (
    Tracklet,
    finetuning_spans,
    in_pieces,
    labelled_tracklets,
    sampled_tracklets,
)
from bbtrain.datasets.training_set import (
    HELD_OUT_SHARE,
    Span,
    TrainingSet,
    merged_classes,
    spread_frames,
    training_spans,
)
from bbtrain.detectors.detector import Detector, build_detector, carried_over
from bbtrain.detectors.model import Model
from bbtrain.formats.frames import background_files
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.tracking.priors import LEAST_SPREAD
from bbtrain.settings import training as settings
from bbtrain.settings.groups import Pyramid
from bbtrain.training.clips import ClipBatches, Clips
from bbtrain.training.following import follow
from bbtrain.training.hardware import batch_factor, loader_workers
from bbtrain.training.heads import Heads, heads_of
from bbtrain.training.held_out import HeldOutTracks
from bbtrain.training.sized_videos import SizedVideos, split_videos

logger = logging.getLogger(__name__)

WINDOWS, CROPS = 4, 44  # Per step on a CPU.
SEARCH_EVERY = 3
MOST_VAL_FRAMES = 40
PASSES, LEAST_STEPS = 20, 20  # Of a fine-tuning over its data.
MOST_STEPS = 70  # For the noise and the trust head alone, which have settled by then.
VARIED_SIZES = 1.5 * LEAST_SPREAD  # A narrower prior leaves a size head nothing to tell.


class StepSampler(DistributedSampler):
    """This process's batch numbers, without end. Being a DistributedSampler, Lightning does not wrap it."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer = trainer

    def __iter__(self) -> Iterator[int]:
        trainer = self.trainer
        first = trainer.global_step * trainer.accumulate_grad_batches
        return itertools.count(first * trainer.world_size + trainer.global_rank, trainer.world_size)

    def __len__(self) -> int:
        raise TypeError("The steps have no end.")


class BaseDataModule(LightningDataModule):
    trainer: Trainer

    def __init__(self, data: Paths, seed: int) -> None:
        super().__init__()
        self.datasets, self.seed = open_datasets(data), seed

    def fingerprints(self) -> dict[str, str]:
        return {str(dataset.root): dataset.fingerprint() for dataset in self.datasets}

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Validation runs the code that is deployed, which takes arrays and moves them itself."""
        return (
            super().transfer_batch_to_device(batch, device, dataloader_idx)
            if self.trainer.training
            else batch
        )


class DetectorDataModule(BaseDataModule):
    """Windows for the finder and crops for the refiner. The arguments are the keys of `train`."""

    def __init__(
        self,
        data: Paths,
        batch: Mapping[str, Any] | None = None,
        augment: Mapping[str, Any] | None = None,
        search_every: int | None = None,
        val_frames: int = MOST_VAL_FRAMES,
        seed: int = 0,
        workers: int | None = None,
    ) -> None:
        super().__init__(data, seed)
        training, validation = zip(*map(training_spans, self.datasets), strict=True)
        self.training_set = TrainingSet(list(training), merged_classes(self.datasets))
        usual_augmentation = self.training_set.shows_categories(), self.training_set.augmentation_strength()
        self.augmentation = _augmentation(augment, *usual_augmentation)
        self.batch, self.workers = settings.FrameBatch(**batch or {}), workers
        usual = SEARCH_EVERY if self.training_set.has_empty_footage else 0
        self.search_every = usual if search_every is None else search_every
        # In equal shares, or long footage without corners would choose the checkpoint.
        share = -(-val_frames // len(validation))
        self.validation_frames = [frame for spans in validation for frame in spread_frames(spans, share)]

    def new_model(
        self,
        start: Model | None = None,
        detector: Mapping[str, Any] | None = None,
        refiner: Mapping[str, Any] | None = None,
        refine: bool = True,
        image_size: int | None = None,
        pretrained: bool = True,
    ) -> Model:
        """A model for these classes, with the networks of `start` if it is given."""
        frozen = self.batch.windows == 0
        # A finder that does not learn must keep the scale that it knows.
        usual_size = start.detector.image_size if start and frozen else self.training_set.image_size()
        chosen = {
            "finder": dict(detector or asdict(Pyramid())),
            "refiner": asdict(settings.Refiner(**refiner or {})) if refine else None,
            "image_size": image_size or usual_size,
        }
        arguments = chosen, self.training_set.classes, self.training_set.priors(), pretrained
        built = build_detector(*arguments) if start is None else carried_over(start.detector, *arguments)
        if any(prior.diagonal and prior.spread > VARIED_SIZES for prior in built.priors.values()):
            built.add_size_head()
        if frozen:
            built.finder.requires_grad_(False)
        return Model(built)

    def size_batch(self, device: torch.device) -> settings.FrameBatch:
        """Fill in the sizes that were left open."""
        batch, factor = self.batch, batch_factor(device)
        batch.windows = factor * WINDOWS if batch.windows is None else batch.windows
        batch.crops = batch.crops or factor * CROPS
        return batch

    def batches(self, detector: Detector, device: torch.device) -> Batches:
        batch, refiner = self.size_batch(device), detector.refiner
        crops = (0, 0) if refiner is None else (batch.crops or 0, refiner.crop_size)
        shape = BatchShape(
            batch.windows or 0, batch.window_size, detector.image_size, *crops, self.search_every
        )
        return Batches(self.training_set, shape, self.augmentation, self.seed)

    def train_dataloader(self) -> DataLoader:
        device = self.trainer.strategy.root_device
        workers = loader_workers(self.trainer) if self.workers is None else self.workers
        if workers:
            one_opencv_thread()  # A forked worker would wait for ever for the threads that it has not got.
        return DataLoader(
            self.batches(self.trainer.lightning_module.get_submodule("detector"), device),  # type: ignore[arg-type]
            batch_size=None,
            sampler=StepSampler(self.trainer),
            num_workers=workers,
            worker_init_fn=one_opencv_thread,
            pin_memory=device.type == "cuda",
        )

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.validation_frames, batch_size=None, collate_fn=tuple)  # type: ignore[arg-type]


class FinetuneDataModule(BaseDataModule):
    """Clips of a model's features. The arguments are the keys of `finetune`."""

    def __init__(
        self,
        data: Paths,
        model: Model,
        learn: str = settings.Finetune.learn,
        batch: Mapping[str, Any] | None = None,
        augment: Mapping[str, Any] | None = None,
        crops: int = settings.Finetune.crops,
        val_frames: int = settings.Finetune.val_frames,
        seed: int = 0,
        val_share: float = settings.Finetune.val_share,
        videos: SizedVideos | None = None,
    ) -> None:
        super().__init__(data, seed)
        self.detector, self.frozen = model.detector, learn != "all"
        self.batch, self.crops = settings.ClipBatch(**batch or {}), crops
        self.videos, self.val_share = videos, val_share
        # A detector errs less on frames that it has learned, so a filter that is judged on them is too sure.
        learned = model.run.get("data", {}).values()
        shares = [
            min(val_share, HELD_OUT_SHARE) if each.fingerprint() in learned else val_share
            for each in self.datasets
        ]
        spans = [
            finetuning_spans(each, val_frames, share)
            for each, share in zip(self.datasets, shares, strict=True)
        ]
        self.motions = {kind.name: kind.motion for kind in self.detector.classes}
        self.tracklets = self._known(training for training, _ in spans)
        if self.datasets and not self.tracklets:
            root, names = self.datasets[0].root, ", ".join(self.motions)
            raise InputError(f"{root} has no track of the model's classes ({names}); train on it first")
        # Copies are to err as the network will on the robot, so they differ little from the frames.
        self.augmentation = _augmentation(augment, mirror=False, strength=0.3)
        self.validation = in_pieces(self._known(validation for _, validation in spans), self.batch.frames)
        self.held_out: HeldOutTracks | None = None
        self.features: dict[str, list[Clips]] = {}  # By motion.

    def setup(self, stage: str) -> None:
        if not self.features:
            self.encode(self.trainer.strategy.root_device)

    def fingerprints(self) -> dict[str, str]:
        return super().fingerprints() | (
            {str(self.videos.source): self.videos.fingerprint()} if self.videos else {}
        )

    def encode(self, device: torch.device) -> None:
        """Run the network once over every crop."""
        heads = heads_of(self.detector.to(device).eval())
        filmed = self.videos.follow(heads, self.frozen) if self.videos else []
        training, validation = split_videos(filmed, self.val_share, self.batch.frames)
        if self.datasets:
            samples = sampled_tracklets(
                self.tracklets, self.crops, self.batch.frames, self.augmentation, self.seed
            )
            validation += self._followed(self.validation, heads, "validation")
            training += self._followed(samples, heads, "training")
        if not (training and validation):
            raise InputError(
                "source= is too short both to learn from and to validate on; film two minutes or more."
            )
        self.features, self.held_out = self._by_motion(training), HeldOutTracks(self._by_motion(validation))
        checked = {self.detector.classes[int(each.class_index[0])].name for each in validation}
        if unchecked := sorted(set(self.motions) - checked):
            logger.warning(f"No validation track is a {' or '.join(unchecked)}, so these may come out worse.")

    def useful_steps(self, learn: str) -> int:
        """More would learn the encoded tracks by heart, and narrow the band to suit them."""
        frames = max(sum(len(each.dt) for each in own) for own in self.features.values())
        steps = max(LEAST_STEPS, round(PASSES * frames / (self.batch.clips * self.batch.frames)))
        return min(steps, MOST_STEPS) if learn in ("noise", "trust") else steps

    def _known(self, spans: Iterable[list[Span]]) -> list[Tracklet]:
        found = labelled_tracklets([span for own in spans for span in own])
        return [tracklet for tracklet in found if tracklet.class_name in self.motions]

    def _followed(self, tracklets: list[Tracklet], heads: Heads, purpose: str) -> list[Clips]:
        if not (found := follow(tracklets, heads, self.augmentation, self.frozen)):
            root = self.datasets[0].root
            raise InputError(
                f"The model finds none of the {purpose} tracks of {root}; train on such data first"
            )
        return found

    def _by_motion(self, tracks: list[Clips]) -> dict[str, list[Clips]]:
        by_motion: dict[str, list[Clips]] = {}
        for clips in tracks:
            by_motion.setdefault(self.detector.classes[int(clips.class_index[0])].motion, []).append(clips)
        return by_motion

    def train_dataloader(self) -> DataLoader:
        """Without workers: a batch is only sliced from memory, and would fill shared memory on its way."""
        batches = ClipBatches(self.features, self.batch.clips, self.batch.frames, self.seed)
        return DataLoader(batches, batch_size=None, sampler=StepSampler(self.trainer))

    def val_dataloader(self) -> DataLoader:
        """One batch, since the filter takes hardly longer over many tracks than over one."""
        return DataLoader([self.held_out], batch_size=None, collate_fn=lambda tracks: tracks)  # type: ignore[arg-type]


def _augmentation(augment: Mapping[str, Any] | None, mirror: bool, strength: float) -> Augmentation:
    """`mirror` and `strength` stand in for the keys that were left open."""
    chosen = asdict(settings.Augment(**augment or {}))
    if chosen["backgrounds"] is not None:
        background_files(Path(chosen["backgrounds"]))  # Refused now, and not in the middle of the run.
    chosen["mirror"], given = mirror if chosen["mirror"] is None else chosen["mirror"], chosen.pop("strength")
    return Augmentation(**chosen).scaled(strength if given is None else given)


def one_opencv_thread(worker: int = 0) -> None:
    """Each worker would start a thread for every core."""
    cv2.setNumThreads(1)
