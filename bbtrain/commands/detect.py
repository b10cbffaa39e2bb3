"""`bbtrain detect`."""

from functools import partial
from pathlib import Path

from omegaconf import DictConfig
from tqdm import tqdm

from bbtrain.commands.camera_keys import camera_path_from
from bbtrain.commands.closing import announce
from bbtrain.commands.model_keys import engine_from
from bbtrain.evaluation.source import detect_photographs, detect_sequence
from bbtrain.filters.registry import build_estimator
from bbtrain.formats.calibrations import read_camera
from bbtrain.formats.cuboid_table import CuboidWriter
from bbtrain.formats.frames import open_frames
from bbtrain.formats.output import staged_folder

TABLE = "detections.csv"


def run(config: DictConfig) -> None:
    camera, out = read_camera(Path(config.camera)), Path(config.out)
    frames = open_frames(Path(config.source), config.timestamps, config.fps)
    path = None if config.poses is None else camera_path_from(config)
    engine = engine_from(config, lambda model: partial(build_estimator, "fixed_size"))
    shown = tqdm(frames, total=frames.count, desc="Detecting", unit="frame", leave=False, disable=None)
    count = 0
    with staged_folder(out) as folder, CuboidWriter(folder / TABLE) as table:
        if frames.timed:
            results = detect_sequence(engine, shown, camera, path, config.min_score)
        else:
            results = detect_photographs(engine, shown, camera, config.min_score)
        for cuboids in results:
            table.write(cuboids)
            count += len(cuboids)
    print(f"Made {count} detections in {frames.count} frames.")
    lengths = {
        kind.name: round(length, 3)
        for kind, length in zip(engine.classes, engine.lengths, strict=True)
        if length
    }
    motions = {kind.motion for kind in engine.classes}
    announce(
        [out / TABLE],
        "estimate" if frames.timed and count and lengths else None,
        detections=out / TABLE,
        camera=config.camera,
        **{key: config[key] for key in ("poses", "body", "clock_offset", "mount")},
        up=None if config.up == "z" else config.up,
        motion=motions.pop() if len(motions) == 1 else "generic",
        size="{" + ",".join(f"{name}:{length}" for name, length in lengths.items()) + "}",
        out=f"{out}_tracks",
    )
