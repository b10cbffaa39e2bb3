"""The ladder: estimators and ways of training them, from the plainest up, scored on the same test tracks."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from time import monotonic

import torch

from bbtrain.datasets.clips import Reel
from bbtrain.datasets.corpus import Span, spread_frames
from bbtrain.datasets.dataset import Dataset
from bbtrain.detectors.model import Model, load_model
from bbtrain.evaluation.detection import score_detections
from bbtrain.filters.interface import Estimator
from bbtrain.filters.registry import build_estimator
from bbtrain.runtime.errors import InputError
from bbtrain.training.depth import DepthLesson, DepthSettings, Footage
from bbtrain.training.heads import heads_of
from bbtrain.training.rehearsal import Rehearsal
from bbtrain.training.run import Run, run_lesson
from bbtrain.training.supervisor import Budget

Figures = dict[str, float]


@dataclass
class Ladder:
    """The base model's tracker follows the held-out sequences once, so every rung has the same misses."""

    base: Path
    datasets: list[Dataset]
    reels: list[Reel]
    validation: list[Span]
    settings: DepthSettings
    noise_steps: int
    photographs: int
    device: torch.device
    # Trains a run on the keypoint loss: the run to start from, then the folder, the seed and the budget.
    train_on_keypoints: Callable[[Path, Run], None]
    _corner_errors: dict[Path, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        tests = [sequence for dataset in self.datasets for sequence in dataset.split("test")]
        if not tests:
            raise InputError(f"{self.datasets[0].root} has no test sequence; label with test=0.2")
        self._test_spans = [Span(sequence, range(len(sequence))) for sequence in tests]
        detector = self._load(self.base).detector
        self._validation, self._test = (
            Rehearsal(detector, self.validation),
            Rehearsal(detector, self._test_spans),
        )
        self._base_test = self._test.filmed(heads_of(detector), frozen=True)

    def untrained_rungs(self) -> dict[str, Figures]:
        names = {
            "0 fixed_size": "fixed_size",
            "0 bearing_only": "bearing_only",
            "0 bearing_angle": "bearing_angle",
        }
        names["1 bearing_box, the paper's constants"] = "bearing_box"
        return {
            rung: self._score(self.base, name, self._base_test, self.base, {}) for rung, name in names.items()
        }

    def trained_rungs(self, run: Run) -> dict[str, Figures]:
        """Rungs 2 to 5 for one seed, each a run folder under `run.out`."""
        footage = self._footage(self.base, run.seed)
        fitted = {
            name: self._tune(self.base, name, "noise", footage, run) for name in ("bearing_box", "size_bank")
        }
        tuned = {name: self._tune(fitted[name], name, self.settings.learn, footage, run) for name in fitted}
        keypoints = run.out / "control"
        self.train_on_keypoints(fitted["size_bank"], replace(run, out=keypoints))
        start = replace(self._load(keypoints), noise=self._load(fitted["size_bank"]).noise)
        control = self._tune(start, "size_bank", "noise", self._footage(keypoints, run.seed), run, "control_")
        return {
            "2 bearing_box, noise fitted": self._score(
                fitted["bearing_box"], "bearing_box", self._base_test, self.base
            ),
            "3 size_bank, noise fitted": self._score(
                fitted["size_bank"], "size_bank", self._base_test, self.base
            ),
            "4 size_bank, control": self._score(control, "size_bank"),
            **{
                f"5 {name}, fine-tuned": self._score(
                    path, name, None if self.settings.learn == "all" else self._base_test
                )
                for name, path in tuned.items()
            },
        }

    def _load(self, path: Path) -> Model:
        model = load_model(path)
        model.detector.to(self.device)
        return model

    def _footage(self, path: Path, seed: int) -> Footage:
        return Footage.shoot(self._load(path).detector, self.reels, self._validation, self.settings, seed)

    def _tune(
        self, start: Path | Model, name: str, learn: str, footage: Footage, run: Run, prefix: str = ""
    ) -> Path:
        model = start if isinstance(start, Model) else self._load(start)
        budget = Budget(run.budget.minutes, self.noise_steps) if learn == "noise" else run.budget
        out = run.out / f"{prefix}{name}_{learn}"
        job = replace(run, out=out, budget=budget, began=monotonic(), wandb=run.wandb | {"name": out.name})
        estimator, settings = partial(_estimator, name, model.noise), replace(self.settings, learn=learn)
        run_lesson(job, self.datasets, lambda _: DepthLesson(model, estimator, footage, settings))
        return out

    def _score(
        self,
        path: Path,
        name: str,
        test: Rehearsal | None = None,
        same_network: Path | None = None,
        noise: dict | None = None,
    ) -> Figures:
        """`test` and `same_network` spare work done for another rung with the same body or weights."""
        model = self._load(path)
        heads = heads_of(model.detector)
        estimator = partial(_estimator, name, model.noise if noise is None else noise)
        figures = (test or self._test.filmed(heads, frozen=True)).figures(
            heads, estimator, self.settings.size_spread
        )
        network = same_network or path
        if network not in self._corner_errors:
            cases = score_detections(
                model.detector, spread_frames(self._test_spans, self.photographs), tta=False
            ).cases
            self._corner_errors[network] = cases.figures()["corner_error"]
        return figures | {"corner_error": self._corner_errors[network]}


def _estimator(name: str, noise: dict, motion: str) -> Estimator:
    return build_estimator(name, motion, **noise.get(name, {}).get(motion, {}))
