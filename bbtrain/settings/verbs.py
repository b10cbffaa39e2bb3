"""The verbs and their keys. A docstring is the verb's help: what it does, then an example."""

from dataclasses import dataclass
from typing import Any, Literal

from bbtrain.settings import groups
from bbtrain.settings.common import (
    MAX_SEED,
    CameraPose,
    EstimatorChoice,
    FrameTimes,
    Lens,
    Output,
    PoseLog,
    Prediction,
    Sizes,
    SizeSpread,
    Smooth,
    TableLens,
)
from bbtrain.settings.keys import REQUIRED, Key, group, key, keys_of, path
from bbtrain.settings.training import Ablate, Finetune, Train

ImportFormat = Literal["bop", "kitti_object", "kitti_tracking", "yolo", "yolo_pose", "coco", "video"]


@dataclass(kw_only=True)
class Demo(Output):
    """Run the whole chain on simulated drones, and show the result on one page.

    bbtrain demo out=runs/demo
    """

    seed: int = key(0, "of the simulation and of the training", ge=0, le=MAX_SEED)
    minutes: float = key(9.3, "for the whole demo; training gets what the other steps leave", ge=0.01)
    finetune_minutes: float = key(1.5, "of those, for fine-tuning through the filter", ge=0.01)
    looks: int = key(110, "short recordings of six drones each, to train on", ge=1)
    clips: int = key(30, "flights to fine-tune on; a third as many validate", ge=1)
    held_out: int = key(6, "flights to test on", ge=1)
    seconds: float = key(10.0, "of each flight", ge=2)
    pretrained: bool = key(True, "start from published weights, downloaded once; else train compact networks")
    backgrounds: str | None = path(None, "a folder of photographs to put behind the drones")


@dataclass(kw_only=True)
class Inspect:
    """Say, as JSON, what a pose or flight log, calibration, bag, video, dataset or bundle holds.

    bbtrain inspect path=take1.csv out=poses
    """

    out: str | None = path(None, "a folder for the poses as TUM, the cameras as ROS camera_info, or times")
    path: str = path(REQUIRED, "the file or folder, which is recognised by its content")


@dataclass(kw_only=True)
class Calibrate(FrameTimes, PoseLog, TableLens, Output):
    """Find a camera's lens from a board, or its pose and clock offset from a tracked board or a flight.

    bbtrain calibrate detections=detected/detections.csv poses=flight.ulg fov=70 find_focal=true out=tripod
    """

    poses: str | None = path(None, "the log of the drone, the camera's body or the board; none for the lens")
    detections: str | None = path(None, "of the drone in flight before a still camera, in place of a board")
    find_focal: bool = key(False, "with detections=, also find the focal length")
    size: list[float] | None = key(
        None, "with detections= and source=, [length,width,height] for a recording"
    )
    lens: Literal["pinhole", "fisheye"] = key("pinhole", "without poses=, the model to fit")
    fixed: bool = key(False, "true if the camera stands still and the board is the tracked body")
    clock_offset: float | None = key(None, "log time minus frame time, in seconds; found if it is not given")
    camera_poses: str | None = path(None, "a log of board_from_camera, in place of images")
    source: str | None = path(None, "a video, an image folder or a bag that shows the board, or the flight")
    topic: str | None = key(None, "the image topic, if source is a bag")
    squares: list[int] | None = key(None, "the board's squares each way, as [10,7]; not its inner corners")
    square_size: float | None = key(None, "the side of a square, in metres", ge=0)
    marker_size: float | None = key(None, "the side of a marker, in metres, if it is a ChArUco board", ge=0)


@dataclass(kw_only=True)
class Label(Output):
    """Turn recordings with motion-capture or flight logs into a dataset and its audit page.

    bbtrain label recording=flights/ out=data/flights
    """

    recording: str = path(REQUIRED, "a recording file or a folder of them; data/recording.yaml is a template")
    every: int = key(1, "keep one frame in this many", ge=0)
    val: float = key(0.1, "the share of all recordings that is held out for validation", ge=0)
    test: float = key(0.1, "the share held out for testing", ge=0)


@dataclass(kw_only=True)
class Import(Lens, FrameTimes, Output):
    """Turn a BOP, KITTI, YOLO or COCO dataset, or videos with boxes, into a bbtrain dataset.

    bbtrain import format=kitti_tracking source=kitti classes=[Car] test=[0001] out=data/kitti
    """

    format: ImportFormat = key(REQUIRED, "the source's layout")
    source: str = path(REQUIRED, "the dataset's folder; or one split, its data.yaml, its .json, or one clip")
    classes: str | list[str] | dict[str, str] | None = key(None, "to keep, [Car,Van], or rename, {Van:Car}")
    train: list[str] = key([], "to move to this split: sequences, SEQUENCE/IMAGE, patterns, or .txt lists")
    val: list[str] = key([], "likewise")
    test: list[str] = key([], "likewise")
    exclude: list[str] = key([], "to leave out, likewise; for kitti_object, yolo and coco, IMAGE will do")
    symmetry: Any = key(None, "equal views per turn (1, 2 or 4), or as {class:2}; else the source's, or 1")
    motion: Any = key(None, "generic or multicopter, for all or as {class:multicopter}; generic by default")
    every: int = key(1, "keep one frame in so many", ge=0)
    min_visible: float = key(0.1, "bop: an object of which less shows becomes an ignore region", ge=0, le=1)
    unit: Literal["mm", "m"] | None = key(None, "bop: of all its lengths; by default told from their sizes")
    camera: str | None = path(None, "yolo, yolo_pose, coco, video: the images' calibration")
    corner_order: list[int] = key(list(range(8)), "yolo_pose, coco: which corner each keypoint is")
    images: str | None = path(None, "coco: the folder of the images, if the export came without them")
    boxes: str | None = path(None, "video: its table of boxes; else the boxes.csv or CLIP.csv beside it")
    class_name: str | None = key(None, "video: the class of boxes for which the table names none")
    first_frame: Literal[0, 1] | None = key(None, "video: the table's number for the first frame")
    unlisted: Literal["empty", "skip"] | None = key(None, "video: frames without a row; by default empty")
    negatives: bool = key(False, "video: true if the clips that have no table show no object")


@dataclass(kw_only=True)
class Simulate(Output):
    """Simulate recordings of drones or cars, as a motion-capture lab would have saved them.

    bbtrain simulate scene=drones scene.train=4 out=recordings
    """

    scene: dict[str, Any] = group("drones", "what is recorded", drones=groups.Scene)
    backgrounds: str | None = path(None, "a folder of photographs to put behind the vehicles")
    flights: str | None = path(None, "a folder of real flights (TUM poses) for drones to replay")
    seed: int = key(0, "the same seed gives the same recordings", ge=0, le=MAX_SEED)
    workers: int | None = key(None, "processes that render; all cores by default", ge=0)


@dataclass(kw_only=True)
class Eval(Prediction, SizeSpread, EstimatorChoice, Output):
    """Score a model on labelled data: detection, and depth over whole tracks.

    bbtrain eval model=runs/quad data=data/quad out=runs/scores
    """

    model: str = path(REQUIRED, "a run folder, a checkpoint or a bundle")
    data: str | list[str] = path(REQUIRED, "a dataset, or a list of them")
    split: str = key("test", "which of its splits")
    every: int = key(1, "score detection on every nth frame; tracking takes them all", ge=1)
    find_interval: float = key(
        0.5, "seconds in which the finder sees the whole frame; 0 is every frame", ge=0
    )
    refiner: bool = key(True, "false to score the finder alone")
    objective: str | None = key(None, "the number in metrics.json that a sweeper such as Optuna lowers")


@dataclass(kw_only=True)
class Detect(Prediction, CameraPose, FrameTimes, Lens, Output):
    """Find cuboids in photographs or a video; frames with times are linked into tracks.

    bbtrain detect model=runs/quad source=flight.mp4 camera=camera.yaml out=runs/detected
    """

    model: str = path(REQUIRED, "a run folder, a checkpoint or a bundle")
    source: str = path(REQUIRED, "a video, a folder of images or one image")
    refiner: bool = key(True, "false to use the finder alone")
    format: Literal["csv", "coco"] = key("csv", "coco also writes frames and keypoints, to correct in CVAT")
    every: int = key(1, "coco: export one frame in so many", ge=0)


@dataclass(kw_only=True)
class Estimate(CameraPose, Smooth, SizeSpread, EstimatorChoice, TableLens, Output):
    """Turn any detector's cuboids into metric tracks.

    bbtrain estimate detections=detections.csv camera=camera.yaml motion=multicopter size=0.3 out=runs/tracks
    """

    detections: str = path(REQUIRED, "a table with t, track, the eight corners and the sides")
    model: str | None = path(None, "a run or a checkpoint, for its sizes, its motions and its learned noise")
    motion: Literal["multicopter", "generic"] | None = key(None, "by default the model's, or else generic")
    size: Sizes = key(None, "the guessed length in metres, or as '{car:4.2,van:5}'; needed without model=")
    corner_sigma: float | None = key(None, "in pixels, where the table has none; else from their fit", ge=0)


@dataclass(kw_only=True)
class Export(EstimatorChoice, Output):
    """Write a bundle that tracks on a robot without torch.

    bbtrain export model=runs/quad out=runs/bundle
    """

    model: str = path(REQUIRED, "a run folder or a checkpoint")
    min_score: float | None = key(None, "the score that starts a track; else validation's choice", ge=0, le=1)
    int8: bool = key(True, "add networks in 8-bit integers, which CPUs run several times as fast")
    data: str | list[str] | None = path(None, "datasets to calibrate those on; else the run's own")


@dataclass(kw_only=True)
class Track(Prediction, CameraPose, FrameTimes, Smooth, SizeSpread, Lens, Output):
    """Track objects in metres with a bundle, in a video, in a bag or from a live camera.

    bbtrain track model=runs/bundle source=flight.mp4 camera=camera.yaml poses=camera.tum out=runs/tracked
    """

    model: str = path(REQUIRED, "a bundle")
    source: str = path(
        REQUIRED, "a video, a folder of images, a ROS bag, a camera's number or a stream's address"
    )
    topic: str | None = key(None, "a bag's image topic; its calibration and poses are then the defaults")
    world_frame: str | None = key(None, "the tf frame of the tracks; by default map, world or odom")
    size: Sizes = key(None, "the guessed length in metres, or as '{car:4.2,van:5}'; else that of training")
    find_interval: float = key(
        0.5, "seconds in which the finder sees the whole frame; 0 is every frame", ge=0
    )
    coast: float = key(2.0, "seconds for which a track outlives its last detection", ge=0)
    remember: float = key(30.0, "seconds for which an object that has left can be recognised", ge=0)
    refine_rate: float = key(30.0, "crops a second of a confirmed track; it coasts on other frames", ge=5)
    max_crops: int = key(8, "with more tracks than this, they take turns in the refiner", ge=1)
    overlay: bool = key(False, "also write overlay.mp4")
    bag: bool = key(False, "also write tracks_bag, in MCAP: odometry and markers for RViz and Foxglove")


@dataclass(kw_only=True)
class Score(CameraPose, Output):
    """Compare tracks with a log of the truth: depth, position, velocity and size.

    bbtrain score tracks=tracked/tracks.csv truth=flight.ulg mount=tripod/calibration.yaml size=0.4 out=scored
    """

    tracks: str = path(REQUIRED, "a tracks.csv; give the keys of the camera's pose that made it")
    truth: str = path(REQUIRED, "a flight log, a pose log, or a table of labels")
    truth_body: str | None = key(None, "which body of the truth; else each track takes its nearest")
    truth_offset: float | None = key(None, "the truth's time minus frame time, if it is not clock_offset")
    size: float | None = key(None, "the true length in metres, for the size error", ge=0)


@dataclass(kw_only=True)
class Summarise(Output):
    """Turn a sweep, or some runs, into a table and a plot, with the mean and spread over seeds.

    bbtrain summarise sweep=runs/detectors out=runs/detectors/summary
    """

    sweep: str | list[str] = path(REQUIRED, "the out= of a sweep, a folder of runs, or a list of runs")
    metric: str | list[str] | None = key(None, "show only the metrics whose names contain these words")


@dataclass(kw_only=True)
class Reproduce:
    """Simulate the paper's experiments, and show our results beside its own.

    bbtrain reproduce out=runs/paper
    """

    out: str = path("runs/paper", "the folder to write")
    draws: int = key(20, "of the noise, for each case", ge=1, le=200)
    seed: int = key(0, "for the noise", ge=0, le=MAX_SEED)


_PREPARE = (Demo, Inspect, Calibrate, Label, Import, Simulate)
_USE = (Eval, Detect, Estimate, Export, Track, Score, Summarise, Reproduce)
VERBS: dict[str, type] = {verb.__name__.lower(): verb for verb in (*_PREPARE, Train, Finetune, Ablate, *_USE)}

# Earlier names, which keep working.
VERB_ALIASES = {"ladder": "ablate"}
KEY_ALIASES = {
    "hardware.accelerator": "trainer.accelerator",
    "hardware.devices": "trainer.devices",
    "hardware.nodes": "trainer.num_nodes",
    "hardware.precision": "trainer.precision",
    "hardware.workers": "workers",
    "anchor": "loss.keypoint_weight",
    "honesty": "loss.nll_weight",
}


def all_keys(verb: str) -> dict[str, Key]:
    """A verb's keys, and those of every option of its groups."""
    keys = dict(keys_of(VERBS[verb]))
    for name, each in list(keys.items()):
        for schema in each.schemas.values():
            keys |= keys_of(schema, f"{name}.")
    return keys
