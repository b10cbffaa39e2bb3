"""What labelling found, and the page that shows it."""

from array import array
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter

import numpy as np
from matplotlib.figure import Figure

from bbtrain.reports.page import Page, percent
from bbtrain.reports.plots import new_figure
from bbtrain.runtime.geometry.rigid import invert, pose_from
from bbtrain.runtime.io.cuboid_table import Cuboids

SUSPECT_PICTURES = 12
SAMPLED_PICTURES = 12
_MOST_ROWS = 500
_MOST_WARNINGS = 30
_MOST_CLASSES = 8

Pictures = list[tuple[np.ndarray, str]]


@dataclass(frozen=True)
class SuspectLabel:
    score: float  # Robust standard deviations above what is usual for this target in this recording.
    image: str
    track: int
    reason: str


@dataclass(frozen=True)
class Trust:
    """How far a target's log may be off, and what kind of label that allows."""

    body: str
    step: float
    error: float
    source: str
    range: float
    label: str

    def cells(self) -> list[object]:
        rate = round(1 / self.step, 1) if self.step else None
        return [
            self.body,
            rate,
            round(self.error, 3),
            self.source,
            percent(self.error / self.range),
            self.label,
        ]


@dataclass
class DroppedFrame:
    sequence: str
    image: str
    t: float
    reason: str
    kept_before: int  # Equal for consecutive dropped frames.


class Coverage:
    """For each class, where the camera saw it from and where it was in the image."""

    def __init__(self) -> None:
        self._rows: dict[str, array[float]] = defaultdict(lambda: array("f"))

    def add(self, labels: Cuboids, image_size: tuple[int, int]) -> None:
        viewpoints = invert(pose_from(labels.position, labels.quaternion))[:, :3, 3]
        rows = np.c_[viewpoints, labels.corners.mean(axis=1) / image_size]
        for name in np.unique(labels.classes):
            self._rows[str(name)].extend(rows[labels.classes == name].ravel())

    def by_class(self) -> dict[str, np.ndarray]:
        """Rows of the camera's position in the object's frame, then the centre as a share of the image."""
        return {name: np.array(rows).reshape(-1, 5) for name, rows in self._rows.items()}


@dataclass
class SequenceAudit:
    name: str
    split: str
    coverage: Coverage
    clock_offset: float | None = None
    clock_source: str = ""
    clock_deviation: float | None = None
    kept: int = 0
    empty: int = 0
    labels: int = 0
    ignored: Counter[str] = field(default_factory=Counter)
    dropped: list[DroppedFrame] = field(default_factory=list)
    suspects: list[SuspectLabel] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    trust: list[Trust] = field(default_factory=list)

    @property
    def clock(self) -> str:
        if self.clock_offset is None:
            return "unknown"
        spread = "" if self.clock_deviation is None else f" ± {self.clock_deviation:.4f}"
        return f"{self.clock_offset:.4f}{spread} s, {self.clock_source}"

    def keep(self, labels: int, ignored: list[str]) -> None:
        self.kept += 1
        self.labels += labels
        self.empty += not labels and not ignored
        self.ignored.update(ignored)

    def drop(self, image: str, time: float, reason: str) -> None:
        self.dropped.append(DroppedFrame(self.name, image, time, reason, self.kept))


def summary(audits: list[SequenceAudit]) -> str:
    splits = Counter(audit.split for audit in audits if audit.kept)
    return (
        f"Labels: {sum(audit.labels for audit in audits):,}. "
        f"Frames: {sum(audit.kept for audit in audits):,} kept, "
        f"{sum(len(audit.dropped) for audit in audits):,} dropped. "
        f"Recordings: {', '.join(f'{count} {split}' for split, count in splits.most_common())}."
    )


def audit_page(audits: list[SequenceAudit], coverage: Coverage, suspect: Pictures, sampled: Pictures) -> Page:
    page = Page("Audit of the labels").text(summary(audits))
    warnings = [f"{audit.name}: {warning}." for audit in audits for warning in audit.warnings]
    for warning in warnings[:_MOST_WARNINGS]:
        page.warning(warning)
    if len(warnings) > _MOST_WARNINGS:
        page.warning(f"{len(warnings) - _MOST_WARNINGS} more warnings were printed while labelling.")

    if trust := [[audit.name, *each.cells()] for audit in audits for each in audit.trust]:
        page.heading("How far the logs can be trusted").text(
            "A label with a position and no corners has a box, which is widened by the log's error. Check "
            "below that each box holds its object; if not, raise the target's error: in the recording. "
            "Depths are no better than the error's share of the range."
        ).table(
            ["Sequence", "Log", "Rate (Hz)", "Error (m)", "which is", "Of the range", "Labels"],
            trust[:_MOST_ROWS],
        )

    page.heading("Sampled frames").text(
        "Each cuboid should fit its object tightly, with the cross on top and the dot in front. One that "
        "trails or leads in fast motion means a wrong clock offset; a constant error means a wrong pose. "
        "Grey boxes are ignored regions, and the inset is the whole frame."
    ).images(sampled)
    page.heading("Most suspect labels").text(
        "The labels that differ most from what is usual in their recording, worst first. "
        "All are in the dataset."
    ).images(suspect)

    page.heading("Coverage")
    classes = sorted(coverage.by_class().items(), key=lambda item: -len(item[1]))
    ranges = [(name, len(rows), np.linalg.norm(rows[:, :3], axis=1)) for name, rows in classes]
    page.table(
        ["Class", "Labels", "Nearest (m)", "Median range (m)", "Furthest (m)"],
        [[name, count, *np.percentile(distances, [0, 50, 100])] for name, count, distances in ranges],
    )
    for name, rows in classes[:_MOST_CLASSES]:
        page.figure(
            _coverage_figure(rows),
            f"{name}: darker cells hold more labels, and white ones none. "
            "A detector learns what is filled here. A log without attitudes is taken to face along x.",
        )

    page.heading("Recordings").table(
        ["Sequence", "Split", "Frames", "Without a target", "Dropped", "Labels", "Clock offset"],
        [
            [a.name, a.split if a.kept else "left out", a.kept, a.empty, len(a.dropped), a.labels, a.clock]
            for a in audits
        ],
    )
    if ignored := sum((audit.ignored for audit in audits), Counter[str]()):
        page.heading("Ignored regions").text(
            "A target is or may be there, so they count as neither object nor background."
        )
        page.table(["The target is", "Regions"], ignored.most_common())

    page.heading("Dropped frames")
    dropped, runs = (frame for audit in audits for frame in audit.dropped), []
    for (name, reason, _), group in groupby(dropped, attrgetter("sequence", "reason", "kept_before")):
        run = list(group)
        runs.append([name, run[0].image, run[-1].image, len(run), f"{run[0].t:.3f}", reason])
    if not runs:
        return page.text("No frame was dropped.")
    cut = f" The first {_MOST_ROWS} of {len(runs)} runs follow." if len(runs) > _MOST_ROWS else ""
    page.text(f"dropped.csv, beside this page, lists each frame with its reason.{cut}")
    return page.table(["Sequence", "First", "Last", "Frames", "From (s)", "Reason"], runs[:_MOST_ROWS])


def _coverage_figure(rows: np.ndarray) -> Figure:
    figure, (ranges, views, places) = new_figure(1, 3, panel_size=(3.6, 2.7))
    x, y, z, across, down = rows.astype(float).T
    distances = np.linalg.norm([x, y, z], axis=0)
    ranges.hist(distances, np.linspace(0, 1.05 * distances.max(), 31))
    ranges.set(xlabel="range (m)", ylabel="labels")
    azimuth, elevation = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    shading = {"cmap": "viridis_r", "cmin": 1, "vmin": 0}
    views.hist2d(azimuth, elevation, (24, 12), range=[(-180, 180), (-90, 90)], **shading)
    views.set(
        xlabel="seen from (°; 0 is its front)", ylabel="seen from above (°)", xticks=range(-180, 181, 90)
    )
    places.hist2d(across.clip(0, 1), down.clip(0, 1), (16, 12), range=[(0, 1), (0, 1)], **shading)
    places.set(xlabel="across the image", ylabel="down the image", ylim=(1, 0))
    return figure
