"""The keys of the verbs that train."""

from dataclasses import dataclass, field
from typing import Any, Literal

from bbtrain.settings import groups
from bbtrain.settings.common import MAX_SEED, EstimatorChoice, Lens, Output, Sizes
from bbtrain.settings.keys import REQUIRED, group, key, path

_LOSSES = {"keypoint": groups.KeypointLoss, "depth": groups.DepthLoss}


@dataclass
class Augment:
    roll: float = key(0.3, "the camera turns about its axis by up to this many radians", ge=0)
    zoom: float = key(1.5, "and zooms in or out by up to this factor", ge=1)
    mirror: bool | None = key(None, "null: train does, if every class has objects of several sizes")
    strength: float | None = key(None, "scales the next five; null is 0.3, or up to 2 to train on few", ge=0)
    stretch: float = key(0.04, "how much the refiner's crops are stretched and sheared", ge=0)
    lighting: float = key(0.7, "the chance of other lighting and noise", ge=0)
    blur: float = key(0.12, "the chance of motion blur or defocus", ge=0)
    occlusion: float = key(0.25, "the chance that a part of an object is covered", ge=0)
    background: float = key(0.15, "the chance that the background is replaced", ge=0)
    backgrounds: str | None = path(None, "a folder of photographs for that; null generates them")


@dataclass
class Wandb:
    mode: Literal["offline", "online", "disabled"] | None = key(None, "null is WANDB_MODE, or else offline")
    project: str | None = key(None, "null is WANDB_PROJECT, or else bbtrain")


@dataclass
class Refiner:
    backbone: str = key("resnet18.a1_in1k", "a timm model, or compact")
    blocks_per_stage: int | None = key(None, "of a ResNet; 1 halves its cost, and null keeps them all", ge=1)
    crop_size: int = key(64, "pixels, a multiple of 16", ge=16, multiple_of=16)


@dataclass
class FrameBatch:
    windows: int | None = key(
        None, "parts of frames per step; null is 4 on a CPU, 0 freezes the finder", ge=0
    )
    window_size: int = key(160, "their side in pixels, a multiple of 32", ge=64, multiple_of=32)
    crops: int | None = key(None, "objects per step for the refiner; null is 44 on a CPU", ge=2)


@dataclass
class ClipBatch:
    clips: int = key(32, "clips per step and motion", ge=1)
    frames: int = key(150, "frames per clip; they should span several seconds", ge=2)
    truncate: int | None = key(None, "stop the gradient every so many frames", ge=1)


@dataclass(kw_only=True)
class Fit(Output):
    data: str | list[str] = path(REQUIRED, "a dataset, or a list of them")
    minutes: float = key(20.0, "the whole schedule is fitted into this time", ge=0.001)
    steps: int | None = key(None, "steps in place of minutes; with the same seed they repeat exactly", ge=1)
    seed: int = key(0, "of the first weights and of every batch", ge=0, le=MAX_SEED)
    learning_rate: float = key(0.015, "at its peak; for Muon, a share of each layer's norm", ge=0)
    checkpoint_seconds: float = key(60.0, "how often the state is saved; repeat a killed run to resume", ge=0)
    workers: int | None = key(None, "processes per device that load frames for train; null chooses", ge=0)
    objective: str | None = key(
        "best.error", "the number in metrics.json that a sweeper such as Optuna lowers"
    )
    augment: Augment = field(default_factory=Augment)
    wandb: Wandb = field(default_factory=Wandb)
    trainer: dict[str, Any] = group("default", "Lightning's Trainer", default=groups.Trainer)
    optimizer: dict[str, Any] = group("muon", "the optimiser", muon=groups.Muon, adamw=groups.AdamW)
    loss: dict[str, Any] = group("keypoint", "train takes keypoint", **_LOSSES)
    callbacks: dict[str, Any] = group("default", "add one with +callbacks.NAME._target_=CLASS")
    logger: dict[str, Any] = group("wandb", "one logger, a list of them, or null")


@dataclass(kw_only=True)
class Train(Fit):
    """Train a detector of cuboids on labelled frames.

    bbtrain train data=data/quads minutes=20 out=runs/quads
    """

    model: str | None = path(None, "a run to start from; its networks replace detector= and refiner.*")
    detector: dict[str, Any] = group(
        "pyramid", "the finder", pyramid=groups.Pyramid, yolo=groups.Yolo, plugin=groups.Plugin
    )
    pretrained: bool = key(True, "start from published weights, where there are some")
    image_size: int | None = key(None, "the finder's longest side; null suits it to the objects", ge=32)
    refine: bool = key(True, "put a refiner behind the finder")
    refiner: Refiner = field(default_factory=Refiner)
    batch: FrameBatch = field(default_factory=FrameBatch)
    search_every: int | None = key(None, "steps between searches for hard negatives; null chooses", ge=0)
    val_frames: int | None = key(None, "frames to validate on; null is 4 a minute, from 10 to 40", ge=1)


@dataclass(kw_only=True)
class FitOnClips(Fit):
    model: str = path(REQUIRED, "the run to start from")
    data: str | list[str] = path(REQUIRED, "a dataset of sequences with camera poses, or a list of them")
    minutes: float = key(10.0, "the whole schedule is fitted into this time", ge=0.001)
    learning_rate: float = key(0.001, "of the corner head and the body; more learns objects by heart", ge=0)
    loss: dict[str, Any] = group("depth", "fine-tuning takes depth", **_LOSSES)
    callbacks: dict[str, Any] = group("clips", "add one with +callbacks.NAME._target_=CLASS")
    learn: Literal["noise", "trust", "heads", "all"] = key(
        "trust", "what learns, with all that come before it"
    )
    batch: ClipBatch = field(default_factory=ClipBatch)
    crops: int = key(48000, "crops kept in memory, at 4 kB each (12 to 110 kB with learn=all)", ge=5)
    size_spread: float = key(0.7, "the standard deviation of the logarithm of the guessed length", ge=0.01)
    val_frames: int = key(12000, "validate on whole sequences, up to this many frames a dataset", ge=5)
    val_share: float = key(0.25, "without a val split, the end of train that validates", ge=0.01, le=0.9)


@dataclass(kw_only=True)
class Finetune(EstimatorChoice, Lens, FitOnClips):
    """Train a detector's heads and the filter's noise against the filter's depth error.

    bbtrain finetune model=runs/quads data=data/quads minutes=10 out=runs/quads_finetuned
    """

    data: str | list[str] = path([], "a dataset of sequences with camera poses, or a list of them")
    source: str | None = path(None, "or videos from a still camera, without labels: a file or a folder")
    size: Sizes = key(None, "with source=, the measured length in metres, or as '{car:4.2,van:5}'")
    mount: str | None = path(None, "with source=, a calibration.yaml of world_from_camera; else it is level")


@dataclass(kw_only=True)
class Ablate(FitOnClips):
    """Measure what each step from the paper's filter to fine-tuning gains, on a dataset's test split.

    bbtrain ablate model=runs/drones data=data/flights seeds=[0,1,2] out=runs/ablation
    """

    objective: str | None = key(None, "none, since an ablation has many results")
    seeds: list[int] = key([0, 1, 2], "each is added to seed")
    minutes: float = key(5.0, "for each fine-tuning, and for the control", ge=0.001)
    control_learning_rate: float = key(0.005, "of the control, which learns from the keypoint loss", ge=0)
    noise_steps: int = key(30, "for each fit of the noise", ge=1)
    photographs: int = key(150, "test frames on which the corner error is measured", ge=1)
