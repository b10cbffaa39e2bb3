"""A scene becomes a folder of recordings that `label` takes."""

import logging
import signal
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import active_children, get_context
from pathlib import Path

import cv2
import numpy as np
from tqdm import tqdm

from bbtrain.formats.frames import background_files
from bbtrain.formats.text_file import write_yaml
from bbtrain.runtime.cores import usable_cores
from bbtrain.runtime.errors import InputError
from bbtrain.simulation.backdrop import Backdrops
from bbtrain.simulation.disturbances import in_wind
from bbtrain.simulation.flights import Flight, flight_files, read_flight
from bbtrain.simulation.layout import Layout, cropped
from bbtrain.simulation.mesh_files import describe
from bbtrain.simulation.recording import write_frames, write_rig, write_truth
from bbtrain.simulation.renderer import render
from bbtrain.simulation.scene import Scene
from bbtrain.simulation.splits import SPLITS, partition
from bbtrain.simulation.staging.air import stage_air
from bbtrain.simulation.staging.crossing import stage_crossing
from bbtrain.simulation.staging.distractors import add_distractors
from bbtrain.simulation.staging.poses import stage_poses
from bbtrain.simulation.staging.road import stage_road
from bbtrain.simulation.vehicles import VEHICLES

logger = logging.getLogger(__name__)

FRAMES_PER_WORKER = 300  # Fewer do not repay the start of a process.


@dataclass(frozen=True)
class RecordingJob:
    """One recording to simulate. Its random numbers do not depend on the other jobs or on the workers."""

    scene: Scene
    seed: int
    split: str
    index: int
    photographs: Sequence[Path] = ()
    flights: Sequence[Path] = ()

    @property
    def name(self) -> str:
        return f"{self.scene.name}_{self.split}_{self.index:04d}"

    def rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(
            [self.seed, *(zlib.crc32(text.encode()) for text in (self.name, purpose))]
        )

    def stage(self) -> Layout:
        scene, layout = self.scene, self._stage_targets()
        if scene.wind[1] and scene.vehicle == "drone":
            speed = self.rng("wind speed").uniform(scene.wind[0], scene.wind[1])
            layout.targets = [  # Each draws the same air.
                replace(each, motion=in_wind(self.rng("wind"), each.motion, speed, scene.seconds))
                for each in layout.targets
            ]
        add_distractors(self.rng("distractors"), self.scene, layout)
        return cropped(layout, scene) if scene.cropped and self.split != "test" else layout

    def _stage_targets(self) -> Layout:
        scene, rng = self.scene, self.rng("staging")
        if scene.staging == "poses":
            return stage_poses(rng, scene)
        if scene.staging == "crossing":
            return stage_crossing(rng, scene)
        if VEHICLES[scene.vehicle].on_ground:
            return stage_road(rng, scene)
        flights: list[Flight] = [read_flight(path) for path in self.flights]
        first = self.index % max(len(flights), 1)
        return stage_air(rng, scene, flights[first:] + flights[:first])

    def record(self, out_folder: Path) -> Path:
        scene, layout, folder = self.scene, self.stage(), out_folder / self.name
        folder.mkdir(parents=True)
        in_view = layout.camera.contains(layout.corners_of(layout.targets[0])).mean()
        if scene.staging == "paths" and not in_view > 0.9:
            logger.warning("%s: the vehicle does not fit the frame; lower scene.apparent_size.", self.name)
        backdrops = Backdrops(self.photographs, (self.seed, SPLITS.index(self.split)))
        uncovered, sources = [], {target.flight for target in layout.targets}

        def images() -> Iterator[np.ndarray]:
            for frame in render(self.rng("looks"), layout, scene, backdrops):
                uncovered.append(frame.uncovered)
                sources.add(frame.photograph)
                yield frame.image

        keys = write_frames(folder, scene, images()) | write_rig(self.rng("mocap"), folder, scene, layout)
        write_yaml(folder / "recording.yaml", keys | {"split": self.split})
        write_truth(folder, scene, layout, np.array(uncovered))
        (folder / "sources.txt").write_text(
            "".join(f"{name}\n" for name in sorted(filter(None, sources))), "utf-8"
        )
        return folder


def simulate(
    scene: Scene,
    out_folder: Path,
    seed: int = 0,
    backgrounds: Path | None = None,
    flights: Path | None = None,
    workers: int | None = None,
) -> list[Path]:
    """Write a folder per recording, and return them. `workers` defaults to the number of cores."""
    for key, value, least in (("seed", seed, 0), ("workers", 1 if workers is None else workers, 1)):
        if type(value) is not int or value < least:
            raise InputError(f"{key} is {value!r}; give a whole number, {least} or more")
    jobs = plan(scene, seed, backgrounds, flights)
    for file in scene.meshes:
        logger.info(describe(file))
    workers = min(workers or usable_cores(), len(jobs), len(jobs) * scene.frames // FRAMES_PER_WORKER)
    recorded, name = _recorded(jobs, out_folder, workers), f"Simulating {scene.name}"
    return list(tqdm(recorded, name, len(jobs), unit="frame", unit_scale=scene.frames, disable=None))


def plan(
    scene: Scene, seed: int, backgrounds: Path | None = None, flights: Path | None = None
) -> list[RecordingJob]:
    photographs = partition(background_files(backgrounds) if backgrounds else [])
    replays = scene.vehicle == "drone" and scene.staging == "paths" and scene.replayed > 0
    if flights and not replays:
        logger.warning("The scene %s replays no flights, so flights= is not used.", scene.name)
    logs = partition(flight_files(flights) if flights and replays else [])
    if scene.test_flights and replays:
        logs["train"], logs["test"] = logs["train"] + logs["test"], flight_files(Path(scene.test_flights))
    jobs = []
    for split in SPLITS:
        if not (count := getattr(scene, split)):
            continue
        if backgrounds and not photographs[split]:
            logger.warning(
                "%s has too few photographs for the %s split, which gets generated ones.", backgrounds, split
            )
        usable = [path for path in logs[split] if read_flight(path).seconds >= scene.seconds]
        if flights and replays and not usable:
            remedy = "shorten scene.seconds" if logs[split] else f"give three at least, or scene.{split}=0"
            raise InputError(f"{flights} has no flight of {scene.seconds} s for the {split} split; {remedy}")
        jobs += [
            RecordingJob(scene, seed, split, index, photographs[split], usable) for index in range(count)
        ]
    return jobs


def _recorded(jobs: list[RecordingJob], out_folder: Path, workers: int) -> Iterator[Path]:
    if workers <= 1:
        yield from (job.record(out_folder) for job in jobs)
        return
    others = set(active_children())
    pool = ProcessPoolExecutor(workers, get_context("spawn"), _start_worker)
    try:
        for future in [pool.submit(job.record, out_folder) for job in jobs]:
            yield future.result()
    except BaseException:
        for worker in set(active_children()) - others:  # Or they would first finish all that is queued.
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    cv2.setNumThreads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C, in one line.
