"""`bbtrain estimate`."""

from pathlib import Path

import numpy as np

from bbtrain.commands.camera_keys import camera_of_table, camera_path_from
from bbtrain.commands.closing import announce
from bbtrain.commands.estimator_keys import estimator_factory
from bbtrain.formats.own_tables import write_tracks
from bbtrain.formats.staging import staged_folder
from bbtrain.inference.tables import estimate_tracks, read_detections
from bbtrain.reports.tracks import tracks_page
from bbtrain.runtime.errors import check_range
from bbtrain.runtime.tracking.priors import Priors, SizePrior, check_sizes
from bbtrain.settings.verbs import Estimate


def run(config: Estimate) -> None:
    check_sizes(config.size, config.size_spread)
    if config.corner_sigma is not None:
        check_range("corner_sigma", config.corner_sigma, 1e-3, 1e3)
    trained, learned = _from_model(config.model)
    estimator = estimator_factory(config.estimator, learned)
    detections, world_from_camera = read_detections(Path(config.detections), camera_path_from(config))
    camera = camera_of_table(config, detections)
    unknown, names = ("generic", SizePrior()), np.unique(detections.classes).tolist()
    # Without a model, size= may name classes that this table happens to lack.
    named = config.size if isinstance(config.size, dict) and not trained else ()
    known = {name: trained.get(name, unknown) for name in (*trained, *names, *named)}
    priors = Priors({name: prior for name, (_, prior) in known.items()}, config.size, config.size_spread)
    motions = {name: config.motion or motion for name, (motion, _) in known.items()}
    for name in names:
        print(priors.describe(name))
    out = Path(config.out)
    with staged_folder(out) as folder:
        tracks = estimate_tracks(
            detections,
            camera,
            world_from_camera,
            estimator,
            motions,
            priors,
            config.corner_sigma,
            config.smooth,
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


def _from_model(path: str | None) -> tuple[dict[str, tuple[str, SizePrior]], dict]:
    """Each trained class's motion and prior, and the learned noise."""
    if path is None:
        return {}, {}
    from bbtrain.detectors.model import load_model  # Slow to import, and rarely needed here.

    model = load_model(path)
    trained = {kind.name: (kind.motion, model.detector.priors[kind.name]) for kind in model.detector.classes}
    return trained | ({"": next(iter(trained.values()))} if len(trained) == 1 else {}), model.noise
