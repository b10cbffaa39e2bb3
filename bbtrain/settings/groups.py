"""The keys of the config groups. An option in configs/GROUP/ builds on one of these, and sets its values."""

from dataclasses import dataclass
from typing import Any, Literal

from bbtrain.settings.keys import key, path

Precision = Literal["auto", "bf16-mixed", "16-mixed", "32-true", "bf16", "float32", 16, 32]


@dataclass
class Pyramid:
    name: str = "pyramid"
    backbone: str = key("resnet18.a1_in1k", "a timm model, or compact")
    blocks_per_stage: int | None = key(1, "of a ResNet; null keeps them all", ge=0)
    width: int = key(96, "channels of the feature pyramid", ge=1)


@dataclass
class Yolo:
    name: str = "yolo"
    architecture: str = key("yolo11n-pose", "or another scale or family, such as yolov8s-pose")
    weights: str | None = path(None, "your Ultralytics .pt file of that architecture, to start from")


@dataclass
class Plugin:
    name: str = "plugin"
    plugin: str | None = key(None, "a finder's name in the entry-point group bbtrain.finders")
    settings: dict[str, Any] = key({}, "its constructor's arguments, as in '{depth:3}'")


@dataclass
class Estimator:
    name: str = "size_bank"
    noise: dict[str, int | float | list[float]] = key({}, "settings to change, as in '{jerk:5}'")


@dataclass
class CustomEstimator(Estimator):
    name: str = "custom"
    class_path: str | None = key(None, "a subclass of bbtrain.Estimator, as in my_module.MyEstimator")


@dataclass
class Scene:
    """A range is [least, most], or one number."""

    name: str = key("drones", "begins the name of each recording")
    vehicle: Literal["drone", "car"] = key("drone", "what is simulated")
    staging: Literal["paths", "poses", "crossing"] = key("paths", "how the vehicles are placed")
    train: int = key(24, "recordings in the train split", ge=0, le=100_000)
    val: int = key(6, "recordings in the val split", ge=0, le=100_000)
    test: int = key(8, "recordings in the test split", ge=0, le=100_000)
    seconds: float = key(15.0, "of each recording", ge=0.1, le=600)
    fps: float = key(30.0, "frames a second", ge=0.1, le=240)
    width: int = key(640, "pixels", ge=64, le=4096)
    height: int = key(360, "pixels", ge=64, le=4096)
    video: bool = key(True, "false writes a folder of JPEG images")
    cropped: bool = key(False, "outside the test split, render only a window that follows the first vehicle")
    targets: int = key(1, "vehicles in a recording; fewer where they do not fit", ge=1, le=32)
    apparent_size: list[float] = key([30.0, 120.0], "pixels, the diagonal of a cuboid's bounding rectangle")
    extremes: float = key(0.0, "share outside apparent_size, from 8 px to larger than the frame", ge=0, le=1)
    crowding: float = key(0.0, "with staging=poses, share that overlap another in the picture", ge=0, le=1)
    length: list[float] = key([0.15, 0.9], "metres")
    replayed: float = key(1.0, "share of drones that replay one of flights=, where it is given", ge=0, le=1)
    test_flights: str | None = path(None, "a folder of flights that the test split replays, and no other")
    wind: list[float] = key([0.0, 0.0], "metres a second; flying drones lean into it and its gusts")
    hovers: float = key(0.0, "share of recordings whose first drone hovers or flies straight", ge=0, le=1)
    takeoffs: float = key(0.0, "share of recordings whose first drone starts at rest on a slope", ge=0, le=1)
    focal_length: list[float] = key([0.65, 1.3], "in widths of the frame")
    moving_camera: float = key(0.4, "share of recordings whose camera moves", ge=0, le=1)
    distorted: float = key(0.3, "share of recordings with lens distortion", ge=0, le=1)
    mocap_rate: float = key(120.0, "samples a second", ge=10, le=1000)
    position_noise: float = key(0.0002, "of the mocap, metres", ge=0, le=1)
    attitude_noise: float = key(0.0002, "of the mocap, radians", ge=0, le=1)
    pose_jitter: float = key(0.0, "further noise of a moving camera's logged attitude, radians", ge=0, le=1)
    dropouts: float = key(1.0, "times a minute that the mocap loses a body, for up to 0.4 s", ge=0, le=600)
    clock_offset: list[float] = key([0.25, 2.0], "seconds: mocap time = frame time + offset")
    distractors: int = key(0, "birds, aircraft, furniture and lamps behind the vehicles", ge=0, le=32)
    harsh: float = key(0.0, "share of looks with darkness, clutter, haze and compression", ge=0, le=1)
    meshes: str | list[str] | None = path(None, "your own vehicles: STL, OBJ, PLY, GLB or DAE, or folders")
    mesh_share: float = key(1.0, "share of vehicles from meshes; the others are generated", ge=0, le=1)
    mesh_units: Any = key(None, "m, cm, mm, in, ft or metres per unit; or by file, as '{a.stl:mm,b.obj:m}'")
    mesh_up: Any = key(None, "x, y, z, -x, -y or -z; likewise; GLB and DAE files say it themselves")
    mesh_forward: Any = key(None, "likewise; x by default")
    spin_rotors: bool = key(True, "find the propellers in a drone's mesh, and spin them")
    repainted: float = key(0.5, "share of those that get random colours in place of their own", ge=0, le=1)


@dataclass
class Trainer:
    _target_: str = "lightning.pytorch.Trainer"
    accelerator: Literal["auto", "cpu", "cuda", "gpu"] = key("auto", "auto takes a GPU if there is one")
    devices: int | str | list[int] = key(1, "GPUs, or CPU processes, per node; under srun, its tasks")
    num_nodes: int = key(1, "machines; under srun, its nodes", ge=1)
    precision: Precision = key("auto", "auto is bf16-mixed where that is native")
    max_steps: int | None = key(None, "the same as steps=", ge=-1)
    log_every_n_steps: int = key(10, "any other argument of Lightning's Trainer may be given too", ge=0)


@dataclass
class Muon:
    _target_: str = "bbtrain.training.muon.Muon"
    betas: list[float] = key([0.9, 0.99], "of AdamW, which takes biases, norms and output layers")


@dataclass
class AdamW:
    _target_: str = "torch.optim.AdamW"
    betas: list[float] = key([0.9, 0.99], "as in torch")
    weight_decay: float = key(0.01, "as in torch", ge=0)


@dataclass
class KeypointLoss:
    _target_: str = "bbtrain.training.losses.KeypointLoss"
    finder_weight: float = key(1.0, "of the finder's terms", ge=0)
    refiner_weight: float = key(1.0, "of the refiner's terms", ge=0)


@dataclass
class DepthLoss:
    _target_: str = "bbtrain.training.losses.DepthLoss"
    keypoint_weight: float = key(0.1, "of the keypoint loss, which keeps the corners in place", ge=0)
    nll_weight: float = key(0.05, "of the negative log likelihood, which calibrates depth_sigma", ge=0)
    pose_weight: float = key(0.5, "of each frame's errors in normalised depth and in tilt", ge=0)
    hover_weight: float = key(0.6, "of a size that is invented in a hover or in straight flight", ge=0)
    compile: bool | None = key(None, "torch.compile the filter; null does in long runs, given a compiler")
