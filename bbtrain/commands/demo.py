"""bbtrain demo: the other verbs, one after another, each exactly as it could be typed."""

import io
import json
import time
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bbtrain.commands.closing import announce, command_line
from bbtrain.commands.dispatch import run_request
from bbtrain.commands.request import Request
from bbtrain.datasets.dataset import Dataset, Sequence
from bbtrain.detectors.compact import COMPACT
from bbtrain.evaluation.track_errors import SETTLING_SECONDS, STARTS
from bbtrain.evaluation.tracking import TrackedObject, score_tracking
from bbtrain.formats.frames import background_files
from bbtrain.reports.demo import DemoFlight, DemoStep, Tuning, demo_page
from bbtrain.reports.sweep_folder import METRICS_FILE
from bbtrain.runtime.io.output import claimed_folder
from bbtrain.runtime.tracking.bundle import load_bundle
from bbtrain.runtime.tracking.drawing import OVERLAY
from bbtrain.settings.verbs import Demo
from bbtrain.training.checkpoints import RESUME_FILE

STEPS = 10
FLIGHT_SIZES = "[40,130]"  # Pixels. Minutes of training do not suffice for drones much smaller.
FLIGHT_FPS = 15
LOOK_SIZES = "[32,150]"
# In a few minutes, many cheap steps teach more than few dear ones, and nothing is learned by heart.
QUICK_TRAINING = {
    "image_size": 384,
    "refiner.crop_size": 48,
    "batch.crops": 32,
    "batch.windows": 3,
    "batch.window_size": 128,
    "augment.strength": 0.1,
}
COMPACT_NETWORKS = {"detector.backbone": COMPACT, "detector.width": 64, "refiner.backbone": COMPACT}
PRETRAINED_NETWORKS = {"refiner.blocks_per_stage": 1}
QUICK_TUNING = {"batch.clips": 24, "batch.frames": 100}
# Exporting, tracking and scoring take about this many times as long as making the data.
CLOSING_FACTOR = 0.8


@dataclass
class _Chain:
    out: Path
    steps: list[DemoStep] = field(default_factory=list)

    def run(self, purpose: str, verb: str, folder: str, **keys: object) -> Path:
        """Run a verb into a folder of the demo's. `scene_train` stands for `scene.train`."""
        named = {key.replace("scene_", "scene."): value for key, value in keys.items()}
        typed = {key: str(value) for key, value in named.items() if value is not None}
        typed["out"] = str(self.out / folder)
        # A demo that was killed had another budget for this step, and starts afresh.
        (self.out / folder / RESUME_FILE).unlink(missing_ok=True)
        command, began = command_line(verb, typed), time.monotonic()
        print(f"[{len(self.steps) + 1}/{STEPS}] {purpose}\n      {command}", flush=True)
        with redirect_stdout(io.StringIO()):  # Each verb's advice on what to run next is followed here.
            run_request(Request(verb, typed))
        self.steps.append(DemoStep(purpose, command, time.monotonic() - began))
        return self.out / folder


def run(config: Demo) -> None:
    if config.backgrounds is not None:
        background_files(Path(config.backgrounds))
    with claimed_folder(Path(config.out)) as out:
        chain = _Chain(out)
        looks, recordings, dataset = _make_data(chain, config)
        spent = sum(step.seconds for step in chain.steps) / 60
        left = config.minutes - config.finetune_minutes - (1 + CLOSING_FACTOR) * spent
        trained = chain.run(
            "Train a detector", "train", "trained",
            data=looks, minutes=round(max(left, 0.4 * config.minutes), 2), seed=config.seed,
            **QUICK_TRAINING, **(PRETRAINED_NETWORKS if config.pretrained else COMPACT_NETWORKS),
        )  # fmt: skip
        finetuned = chain.run(
            "Fine-tune it through the filter", "finetune", "finetuned",
            model=trained, data=dataset, minutes=config.finetune_minutes, seed=config.seed,
            crops=max(5, round(config.clips * config.seconds * FLIGHT_FPS)), **QUICK_TUNING,
        )  # fmt: skip
        bundle = chain.run("Export a bundle", "export", "bundle", model=finetuned)
        before = chain.run(
            "Export the model as it was before, to compare", "export", "bundle_before", model=trained
        )

        unseen = Dataset.open(dataset).split("test")
        shown = unseen[0]
        tracked = chain.run(
            "Track an unseen drone, from a guess of twice its length", "track", "tracked",
            model=bundle, source=recordings / shown.name / "video.mp4", camera=shown.folder / "camera.yaml",
            poses=shown.folder / "frames.csv", size=f"{2 * _length(shown):.3f}", overlay="true",
        )  # fmt: skip
        print(f"[{STEPS}/{STEPS}] Score both bundles on every test flight", flush=True)
        untuned, scores = (
            score_tracking(load_bundle(each), unseen, progress=True) for each in (before, bundle)
        )
        tuning = Tuning(json.loads((finetuned / METRICS_FILE).read_text()), untuned.nide())
        lengths = {sequence.name: _length(sequence) for sequence in unseen}
        flights = [_flight(drone, lengths[drone.sequence]) for drone in scores.objects]
        page = demo_page(flights, list(STARTS), tracked / OVERLAY, chain.steps, config.seed, tuning)
        report = page.write(out / "report.html")
    for estimator in scores.estimators:
        error = np.mean([flight.nide[estimator] for flight in flights])
        print(f"Mean depth error of {estimator}, from half and from twice the true length: {error:.1%}")
    print(f"Before fine-tuning, that of {scores.estimators[0]} was {tuning.nide_before:.1%}.")
    announce([report], "eval", model=finetuned, data=dataset, split="test", out=f"{out.resolve()}_eval")


def _make_data(chain: _Chain, config: Demo) -> tuple[Path, Path, Path]:
    """The dataset of looks, the recordings of flights, and their dataset."""
    common = {"seed": config.seed, "backgrounds": config.backgrounds}
    posed = chain.run(
        "Simulate drones from every side", "simulate", "recordings/looks",
        scene="drone_looks", scene_train=config.looks, scene_val=1 + config.looks // 30, scene_test=0,
        scene_apparent_size=LOOK_SIZES, scene_extremes=0, scene_crowding=0,
        scene_distractors=1, scene_harsh=0, **common,
    )  # fmt: skip
    flown = chain.run(
        "Simulate flights", "simulate", "recordings/flights",
        scene="drones", scene_train=config.clips, scene_val=max(1, config.clips // 3),
        scene_test=config.held_out, scene_seconds=config.seconds, scene_apparent_size=FLIGHT_SIZES,
        scene_fps=FLIGHT_FPS, scene_cropped="true", scene_dropouts=0, **common,
    )  # fmt: skip
    looks = chain.run("Label the views", "label", "looks", recording=posed)
    return looks, flown, chain.run("Label the flights", "label", "dataset", recording=flown)


def _length(sequence: Sequence) -> float:
    return float(sequence.labels.sides[0, 0])


def _flight(drone: TrackedObject, length: float) -> DemoFlight:
    return DemoFlight(
        name=drone.sequence,
        length=length,
        times=np.array(drone.times),
        true_depth=np.array(drone.true_depth),
        depth=drone.depth,
        depth_sigma=drone.depth_sigma,
        nide={name: float(drone.nide(name).mean()) for name in drone.depth},
        settled_nide={name: float(drone.nide(name, SETTLING_SECONDS).mean()) for name in drone.depth},
    )
