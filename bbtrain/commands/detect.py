"""`bbtrain detect`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from tqdm import tqdm

from bbtrain.commands.camera_keys import camera_from, camera_path_from
from bbtrain.commands.closing import announce, command_line
from bbtrain.commands.model_keys import engine_from
from bbtrain.filters.registry import build_estimator
from bbtrain.formats.coco_export import ANNOTATIONS, IMAGES, LABELS, CocoExport
from bbtrain.formats.frames import open_frames
from bbtrain.formats.staging import staged_folder
from bbtrain.inference.source import detect_photographs, detect_sequence
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.io.cuboid_table import CuboidWriter
from bbtrain.runtime.tracking.bundle import is_bundle
from bbtrain.settings.verbs import Detect

TABLE = "detections.csv"


def run(config: Detect) -> None:
    coco = config.format == "coco"
    if config.every < 1 or (config.every > 1 and not coco):
        raise InputError("every= exports one frame in so many: give 1 or more, with format=coco")
    camera, out = camera_from(config), Path(config.out)
    timestamps = None if config.timestamps is None else Path(config.timestamps)
    frames = open_frames(Path(config.source), timestamps, config.fps)
    path = None if config.poses is None else camera_path_from(config)
    engine = engine_from(config, lambda model: partial(build_estimator, "fixed_size"))
    shown = tqdm(frames, total=frames.count, desc="Detecting", unit="frame", leave=False, disable=None)
    count = 0
    with staged_folder(out) as folder, CuboidWriter(folder / TABLE) as table:
        export = CocoExport(folder, [kind.name for kind in engine.classes], config.every) if coco else None
        seen = export.saving(shown) if export else shown
        if frames.timed:
            results = detect_sequence(engine, seen, camera, path, config.min_score)
        else:
            results = detect_photographs(engine, seen, camera, config.min_score)
        for cuboids in results:
            table.write(cuboids)
            count += len(cuboids)
            if export:
                export.add(cuboids)
        if export:
            export.finish()
    print(f"Made {count} detections in {frames.count} frames.")
    if coco:
        _announce_export(out, config, engine.classes)
        return
    lengths = {name: round(prior.length, 3) for name, prior in engine.priors.items() if prior.length}
    motions = {kind.motion for kind in engine.classes}
    sizes: dict[str, object] = {"model": config.model}
    if is_bundle(Path(config.model)):  # Which `estimate` does not take.
        sizes = {"motion": motions.pop() if len(motions) == 1 else "generic"}
        sizes["size"] = "{" + ",".join(f"{name}:{length}" for name, length in lengths.items()) + "}"
    announce(
        [out / TABLE],
        "estimate" if frames.timed and count and lengths else None,
        detections=out / TABLE,
        **{
            key: getattr(config, key)
            for key in ("camera", "fov", "rectified", "poses", "body", "clock_offset", "mount")
        },
        up=None if config.up == "z" else config.up,
        **sizes,
        out=f"{out}_tracks",
    )


def _announce_export(out: Path, config: Detect, classes: Sequence[ObjectClass]) -> None:
    """COCO has no place for a class's symmetry and motion, so the next command carries them."""
    announce([out / name for name in (TABLE, IMAGES, ANNOTATIONS, LABELS)])
    keys: dict[str, object] = {"format": "coco", "source": "CORRECTED.json", "images": out / IMAGES}
    keys |= {"camera": config.camera, "fov": config.fov, "rectified": config.rectified}
    for key in ("symmetry", "motion"):
        keys[key] = "{" + ",".join(f"{kind.name}:{getattr(kind, key)}" for kind in classes) + "}"
    print(f"Correct them in CVAT, then: {command_line('import', keys | {'out': f'{out}_corrected'})}")
