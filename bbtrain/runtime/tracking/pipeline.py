"""One run of `track`: a source through the tracker into an output folder."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Protocol

import numpy as np

from ..errors import InputError
from ..geometry.camera import Camera
from ..io.camera_path import CameraPath
from ..io.cuboid_table import Cuboids
from ..io.frames import Frame, FrameSource, open_video_or_images
from ..io.live import LiveFrames, is_live, open_live
from ..io.output import claimed_folder
from ..io.records import RecordWriter
from ..io.table import Table
from ..io.track_table import Tracks
from .hindsight import Hindsight
from .results import backfill_confirmed, detection_rows, track_rows
from .tracker import Track, Tracker

_NO_POSE = "No frame lies within the pose log's times; check timestamps= and clock_offset=."
_PROGRESS_SECONDS = 1.0


class Recorder(Protocol):
    def write(
        self, image: np.ndarray | None, time: float, pose: np.ndarray, tracks: list[Track], /
    ) -> None: ...

    def close(self) -> None: ...


Recorders = dict[str, Callable[[Path], Recorder]]  # Further outputs, by their names.


@dataclass
class Outcome:
    wrote: list[Path] = field(default_factory=list)
    frames: int = 0
    tracks: int = 0
    dropped: int = 0
    seconds: float = 0.0
    interrupted: bool = False

    def __str__(self) -> str:
        dropped = f", dropping {self.dropped}" if self.dropped else ""
        text = f"Found {self.tracks} track{'s' * (self.tracks != 1)} in {self.frames} frames{dropped}"
        return f"{text}, at {self.frames / max(self.seconds, 1e-9):.0f} frames a second."


def open_source(
    source: str, camera: Camera, timestamps: Table | None, fps: float | None
) -> FrameSource | LiveFrames:
    if is_live(source) and not (os.path.isfile(source) or os.path.isdir(source)):
        if timestamps is not None or fps is not None:
            raise InputError(
                "A live source takes its times from the system clock; leave out timestamps= and fps=."
            )
        return open_live(source, (camera.width, camera.height))
    frames = open_video_or_images(Path(source))
    frames.retime(timestamps, fps, ordered=False)
    if not frames.timed:
        raise InputError(f"The frames of {source} have no times; give timestamps= or fps=.")
    return frames


def track_frames(
    tracker: Tracker, frames: Iterable[Frame], path: CameraPath
) -> Iterator[tuple[Frame, list[Track]]]:
    """Each frame with its tracks, in which `confirmed` says whether a track ever was."""

    def tracked() -> Iterator[tuple[Frame, list[Track]]]:
        posed = False
        for frame in frames:
            pose = path(_time_of(frame))
            posed = posed or bool(np.isfinite(pose).all())
            tracker.update(frame.image, _time_of(frame), pose)
            yield frame, tracker.tracks
        if not posed:
            raise InputError(_NO_POSE)

    return backfill_confirmed(tracked())


def track_source(
    tracker: Tracker,
    frames: FrameSource | LiveFrames,
    path: CameraPath,
    out: Path,
    recorders: Recorders | None = None,
    smooth: bool = False,
) -> Outcome:
    """Write the tables row by row. Ctrl-C and SIGTERM end the run after the frame in hand."""
    if smooth and isinstance(frames, LiveFrames):
        raise InputError(
            "smooth=true needs whole tracks, and so a recording; leave it out for a live source."
        )
    hindsight, recorders = Hindsight(tracker.engine), recorders or {}
    outcome, started, last_id = Outcome(), time.monotonic(), -1
    with ExitStack() as stack:
        stop = stack.enter_context(_stop_on_signal())
        results = track_frames(tracker, _until(stop, _with_progress(frames)), path)
        # Most mistakes show on the first frame, and must not cost an earlier output.
        first = next(results)
        starts_unposed = np.isnan(path(_time_of(first[0]))).any()
        if (
            starts_unposed
            and isinstance(frames, FrameSource)
            and all(np.isnan(path(t)).any() for t in frames.times())
        ):
            raise InputError(_NO_POSE)
        folder = stack.enter_context(claimed_folder(out))
        outcome.wrote = [out / name for name in ("tracks.csv", "detections.csv", *recorders)]
        track_table = stack.enter_context(RecordWriter(folder / "tracks.csv", Tracks))
        detection_table = stack.enter_context(RecordWriter(folder / "detections.csv", Cuboids))
        others = [stack.enter_context(closing(start(folder / name))) for name, start in recorders.items()]
        if smooth:
            stack.callback(lambda: track_table.write(hindsight.tracks()))
        for frame, candidates in chain([first], results):
            tracks = [track for track in candidates if track.confirmed]
            if smooth:
                hindsight.add(_time_of(frame), path(_time_of(frame)), tracks)
            elif tracks:
                track_table.write(track_rows(_time_of(frame), tracks))
            if tracks:
                detection_table.write(detection_rows(frame.name, _time_of(frame), tracks))
                outcome.tracks += sum(track.id > last_id for track in tracks)
                last_id = max(last_id, *(track.id for track in tracks))
            for recorder in others:
                recorder.write(frame.image, _time_of(frame), path(_time_of(frame)), tracks)
            outcome.frames += 1
    outcome.seconds = time.monotonic() - started
    if isinstance(frames, LiveFrames):
        outcome.dropped = frames.dropped
    else:  # An interrupt is how a live run is meant to end.
        outcome.interrupted = stop.is_set()
    return outcome


def _time_of(frame: Frame) -> float:
    return float("nan") if frame.time is None else frame.time


def frame_rate(frames: FrameSource | LiveFrames) -> float:
    if isinstance(frames, FrameSource) and frames.own_fps is None:
        step = float(np.median(np.diff(frames.times()))) if (frames.count or 0) > 1 else 0.0
        return round(min(max(1 / step, 1.0), 240.0), 2) if step > 0 else 30.0
    return frames.own_fps or 30.0


def _until(stop: threading.Event, frames: Iterable[Frame]) -> Iterator[Frame]:
    count = 0
    for count, frame in enumerate(frames, start=1):  # noqa: B007
        yield frame
        if stop.is_set():
            return
    if not count:
        raise InputError("The source gave no frame; check that it is connected and sending.")


def _with_progress(frames: FrameSource | LiveFrames) -> Iterator[Frame]:
    """A counter on a terminal's standard error. A bundle cannot count on tqdm."""
    shown, line = time.monotonic(), ""
    for frame in frames:
        if time.monotonic() - shown > _PROGRESS_SECONDS and sys.stderr.isatty():
            shown, line = (
                time.monotonic(),
                f"Tracking frame {frame.index} of {frames.count or 'a live source'}",
            )
            print(line, end="\r", file=sys.stderr, flush=True)
        yield frame
    if line:
        print(" " * len(line), end="\r", file=sys.stderr)


@contextmanager
def _stop_on_signal() -> Iterator[threading.Event]:
    stop = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield stop
        return

    def handle(number: int, frame: object) -> None:
        if stop.is_set():  # The second request does not wait for a frame that may never come.
            raise KeyboardInterrupt
        stop.set()

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
