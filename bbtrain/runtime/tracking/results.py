"""The tracker's results as rows of the two tables."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

from ..geometry.rigid import quaternion_of
from ..io.cuboid_table import Cuboids
from ..io.track_table import ESTIMATED, Tracks
from .tracker import Track

Tag = TypeVar("Tag")

_LONGEST_WAIT = 30  # Frames, which bounds the memory held while broken frames delay a confirmation.


def backfill_confirmed(frames: Iterable[tuple[Tag, list[Track]]]) -> Iterator[tuple[Tag, list[Track]]]:
    """Delay each frame until its tentative tracks are confirmed or deleted, so tracks keep their first rows.

    Only `confirmed` changes; no estimate uses a later frame. If the source fails, held frames come out first.
    """
    waiting: deque[tuple[Tag, list[Track]]] = deque()
    try:
        for tag, tracks in frames:
            confirmed = {track.id for track in tracks if track.confirmed}
            pending = {track.id for track in tracks} - confirmed
            for _, earlier in waiting:
                earlier[:] = [replace(t, confirmed=True) if t.id in confirmed else t for t in earlier]
            waiting.append((tag, list(tracks)))
            while waiting and (
                len(waiting) > _LONGEST_WAIT or pending.isdisjoint(t.id for t in waiting[0][1])
            ):
                yield waiting.popleft()
    except (Exception, KeyboardInterrupt):
        yield from waiting
        raise
    yield from waiting


def track_rows(time: float, tracks: list[Track]) -> Tracks:
    return Tracks.filled(
        len(tracks),
        t=time,
        track=[track.id for track in tracks],
        classes=[track.class_name for track in tracks],
        score=[track.detection.score if track.detection else math.nan for track in tracks],
        coasting=[track.detection is None for track in tracks],
        **{name: [getattr(track, name) for track in tracks] for name in (*ESTIMATED, "size_from")},
    )


def detection_rows(image: str, time: float | None, tracks: list[Track]) -> Cuboids:
    """The frame's detections. Those of a track that is not confirmed carry no track."""
    seen = [(track, track.detection) for track in tracks if track.detection is not None]
    if not seen:
        return Cuboids.empty()
    return Cuboids.of(
        [track.corners for track, _ in seen],
        image=image,
        t=time,
        track=[track.id if track.confirmed else -1 for track, _ in seen],
        classes=[track.class_name for track, _ in seen],
        score=[detection.score for _, detection in seen],
        sigma=[detection.sigma for _, detection in seen],
        trust=[detection.trust for _, detection in seen],
        looks=[detection.looks for _, detection in seen],
        sides=[detection.observation.sides[0] for _, detection in seen],
        position=[detection.lifted.position[0] for _, detection in seen],
        quaternion=quaternion_of([detection.lifted.rotation[0] for _, detection in seen]),
    )
