"""bbtrain import"""

from dataclasses import fields
from pathlib import Path
from typing import Any

from bbtrain.commands.camera_keys import camera_from
from bbtrain.commands.closing import announce
from bbtrain.datasets.importers.bop import open_bop
from bbtrain.datasets.importers.coco import open_coco
from bbtrain.datasets.importers.convert import Choices, convert
from bbtrain.datasets.importers.kitti import open_kitti_object, open_kitti_tracking
from bbtrain.datasets.importers.source import Source
from bbtrain.datasets.importers.video import VideoSettings, open_video
from bbtrain.datasets.importers.yolo import open_yolo
from bbtrain.datasets.importers.yolo_pose import open_yolo_pose
from bbtrain.formats.staging import staged_folder
from bbtrain.runtime.errors import InputError
from bbtrain.settings.verbs import Import


def run(config: Import) -> None:
    choices = Choices(
        classes=_new_names(config.classes),
        splits={split: getattr(config, split) for split in ("train", "val", "test")},
        exclude=config.exclude,
        symmetry=config.symmetry,
        motion=config.motion,
        every=config.every,
    )
    source, out = _open(config), Path(config.out)
    with staged_folder(out) as folder:
        tally = convert(source, folder, choices)
    print("Frames: " + ", ".join(f"{count} in {split}" for split, count in tally.frames.items()))
    for title, counts in (("Labels", tally.labels), ("Boxes", tally.boxes)):
        if counts:
            print(f"{title}: " + ", ".join(f"{count} {name}" for name, count in sorted(counts.items())))
    print(f"Ignore regions: {tally.ignored}")
    data = out if tally.labels else f"[DATASET_OF_CUBOIDS,{out}]"
    announce([out], "train", data=data, out=Path("runs", out.resolve().name))


def _new_names(classes: Any) -> dict[str, str] | None:
    if classes is None or isinstance(classes, dict):
        return classes
    return {name: name for name in (classes if isinstance(classes, list) else [classes])}


def _open(config: Import) -> Source:
    source = Path(config.source)
    if not source.exists():
        raise InputError(f"{source} does not exist: check source=")
    camera = None if config.camera is None and config.fov is None else camera_from(config)
    given = vars(config)
    video = {key.name: given[key.name] for key in fields(VideoSettings) if given[key.name] is not key.default}
    if config.images is not None and config.format != "coco":
        raise InputError("images= is for format=coco: leave it out")
    if config.unit is not None and config.format != "bop":
        raise InputError("unit= is for format=bop: leave it out")
    if config.format == "video":
        video |= {key: Path(video[key]) for key in ("boxes", "timestamps") if key in video}
        return open_video(source, camera, VideoSettings(**video))
    if video:
        raise InputError(f"{min(video)}= is for format=video: leave it out")
    if config.format == "coco":
        images = None if config.images is None else Path(config.images)
        return open_coco(source, camera, list(config.corner_order), images)
    if config.format == "yolo":
        return open_yolo(source, camera)
    if config.format == "yolo_pose":
        return open_yolo_pose(source, camera, list(config.corner_order))
    if camera is not None:
        raise InputError(f"{config.format} brings its own calibration: leave out camera= and fov=")
    if config.format == "bop":
        return open_bop(source, config.min_visible, config.unit)
    return open_kitti_object(source) if config.format == "kitti_object" else open_kitti_tracking(source)
