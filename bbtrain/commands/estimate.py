"""`bbtrain estimate`."""

from pathlib import Path

import numpy as np

from bbtrain.commands.camera_keys import camera_of_table, camera_path_from
from bbtrain.commands.closing import announce
from bbtrain.commands.estimator_keys import estimator_factory
from bbtrain.formats.own_tables import write_tracks
from bbtrain.formats.staging import staged_folder
from bbtrain.inference.tables import Guess, estimate_tracks, read_detections
from bbtrain.reports.tracks import tracks_page
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.tracking.engine import check_range
from bbtrain.settings.verbs import Estimate


def run(config: Estimate) -> None:
    check_range("size_spread", config.size_spread, 0, 5)
    if config.corner_sigma is not None:
        check_range("corner_sigma", config.corner_sigma, 1e-3, 1e3)
    trained, learned = _from_model(config.model)
    estimator = estimator_factory(config.estimator, learned)
    detections, world_from_camera = read_detections(Path(config.detections), camera_path_from(config))
    camera = camera_of_table(config, detections)
    named = config.size if isinstance(config.size, dict) else ()
    known = {*trained, *detections.classes}
    if trained and (unknown := [str(name) for name in named if name not in known]):
        raise InputError(f"size= names {unknown[0]}, but the classes are {', '.join(sorted(known))}.")
    guesses = {str(name): _guess(str(name), config, trained) for name in np.unique(detections.classes)}
    out = Path(config.out)
    with staged_folder(out) as folder:
        tracks = estimate_tracks(
            detections, camera, world_from_camera, estimator, guesses, config.corner_sigma, config.smooth
        )
        write_tracks(folder / "tracks.csv", tracks)
        tracks_page(tracks, config.estimator["name"], config.smooth).write(folder / "report.html")
    sized = len(np.unique(tracks.track[tracks.observable]))
    print(f"Motion fixed the size of {sized} of {len(np.unique(tracks.track))} tracks.")
    if not sized and not config.motion and not trained:
        print("If these are multicopters, give motion=multicopter: their tilt then shows their size.")
    announce([out / "tracks.csv", out / "report.html"])


def check(config: Estimate) -> None:
    estimator_factory(config.estimator)


def _from_model(path: str | None) -> tuple[dict[str, tuple[str, float | None]], dict]:
    """Each trained class's motion and length, and the learned noise."""
    if path is None:
        return {}, {}
    from bbtrain.detectors.model import load_model  # Slow to import, and rarely needed here.

    model = load_model(path)
    pairs = zip(model.detector.classes, model.detector.lengths, strict=True)
    return {kind.name: (kind.motion, length) for kind, length in pairs}, model.noise


def _guess(name: str, config: Estimate, trained: dict[str, tuple[str, float | None]]) -> Guess:
    only_class = next(iter(trained.values())) if len(trained) == 1 and not name else ("generic", None)
    motion, length = trained.get(name, only_class)
    given = config.size.get(name) if isinstance(config.size, dict) else config.size
    size = length if given is None else given
    if size is None:
        of_class = f" of the class {name}" if name else ""
        raise InputError(
            f"Give size=, a guess in metres at the length of the objects{of_class} in {config.detections}."
        )
    check_range("size", size, 1e-4, 1e4)
    return Guess(config.motion or motion, float(size), float(config.size_spread))
