"""One frame's detections: the refiner where tracks are expected, and the finder where it is due."""

from __future__ import annotations

import math

import numpy as np

from ..geometry.camera import Camera
from ..geometry.cuboid import apparent_size
from . import detections
from .detections import Detections
from .engine import Engine
from .outlines import Outlines
from .search import Search, Tile
from .target import Target, outlines_of

MIN_REFINER_SCORE = 0.3  # Below this, the crop no longer holds the object.
RECROP_SHIFT = 0.15  # A crop that was off by this share of the object's size is cut again.
LOW_SCORE_SHARE = 0.5  # Of min_score. Such a detection can continue a track, but cannot start one.
# The refiner can lock onto background, so each run of the finder scores the tracks: up by 1 if one of its
# detections overlaps the track, and down by 1 if none does. A track is deleted at the lowest score.
TRACK_SCORE_IOU, MIN_TRACK_SCORE, MAX_TRACK_SCORE = 0.3, -3, 20
# Seconds between a track's crops, however many tracks there are: if its score is negative, and if not.
LONGEST_DOUBTFUL_GAP, LONGEST_GAP = 0.2, 0.07
RATE_SLACK = 0.75  # So that a camera at about `refine_rate` has every frame refined, though its times jitter.


class FrameDetector:
    """With a `find_interval` of 0, both networks see everything in every frame."""

    def __init__(
        self, engine: Engine, min_score: float, find_interval: float, refine_rate: float, max_crops: int
    ) -> None:
        self.finder_runs = 0
        self._engine, self._min_score = engine, min_score
        self._interval = 0.0 if engine.crop_size is None else find_interval
        self._max_crops, self._period = max_crops, RATE_SLACK / refine_rate if self._interval else 0.0
        self._search: Search | None = None
        self._since_refining = self._since_searching = math.inf

    def detect(
        self, image: np.ndarray, camera: Camera, targets: list[Target], now: float, dt: float
    ) -> Detections:
        """Also sets the targets' `skipped` and `track_score`."""
        if self._search is None or self._search.size != camera.size:
            self._search = Search(camera.size, self._engine.image_size, self._interval)
        self._since_refining, self._since_searching = self._since_refining + dt, self._since_searching + dt
        if is_refining := self._since_refining >= self._period:
            self._skip_surplus(targets, now + min(self._since_refining, dt + self._period))
            self._since_refining = 0.0
        for target in targets:
            target.skipped |= target.confirmed and not is_refining
        refined, held = self._refine(image, camera, [t for t in targets if t.awaits_crop and not t.skipped])
        missing = [each for each in targets if each not in held and not each.is_between_crops]
        # A track that the finder doubts is likely a false one, and is worth no search.
        wanted = [each for each in missing if each.in_view and each.track_score >= 0]
        lost = [each for each in wanted if each.confirmed and not each.missing]
        tiles = []
        # At a high frame rate the finder takes the frames that the refiner leaves.
        if lost or not (is_refining and dt < self._period and targets):
            middles = (outlines_of(group).middles for group in (wanted, lost))
            tiles, self._since_searching = (
                self._search.due(self._since_searching, bool(targets), *middles),
                0.0,
            )
        if not tiles:
            return detections.suppress_duplicates(refined)
        self.finder_runs += 1
        skipped = [each for each in targets if each.is_between_crops]
        places = Outlines(*map(np.concatenate, zip(refined.outlines, outlines_of(skipped), strict=True)))
        found = self._find(image, camera, tiles, [*held, *skipped], places, missing)
        return detections.suppress_duplicates(Detections.joined([refined, found]))

    def _skip_surplus(self, targets: list[Target], next_turn: float) -> None:
        """Beyond `max_crops`, those that can wait do: the missing, the doubtful, and then the freshest."""

        def can_wait(target: Target) -> bool:
            longest = LONGEST_DOUBTFUL_GAP if target.track_score < 0 else LONGEST_GAP
            return target.missing or (target.confirmed and next_turn - target.seen_at <= longest)

        wanted = [each for each in targets if each.awaits_crop]
        if self._interval and len(wanted) > self._max_crops:
            waiting = sorted(
                filter(can_wait, wanted), key=lambda t: (not t.missing, t.track_score >= 0, -t.seen_at)
            )
            for target in waiting[: len(wanted) - self._max_crops]:
                target.skipped = True

    def _refine(
        self, image: np.ndarray, camera: Camera, targets: list[Target]
    ) -> tuple[Detections, list[Target]]:
        """What the refiner finds at the predictions, and the targets that it holds."""
        if self._engine.crop_size is None or not targets:
            return Detections.none(), []
        aims, classes = outlines_of(targets)
        found = detections.refine(self._engine, image, camera, aims, classes)
        shift = np.linalg.norm((found.corners - aims).mean(axis=1), axis=1)
        if (off := shift > RECROP_SHIFT * apparent_size(aims)).any():
            again = detections.refine(self._engine, image, camera, found.corners[off], classes[off])
            for column, better in zip(found, again, strict=True):
                column[off] = better
        held = found.score >= MIN_REFINER_SCORE
        return found.rows(held), [each for each, kept in zip(targets, held, strict=True) if kept]

    def _find(
        self,
        image: np.ndarray,
        camera: Camera,
        tiles: list[Tile],
        followed: list[Target],
        places: Outlines,
        missing: list[Target],
    ) -> Detections:
        """What the finder sees besides the `followed` targets, which are at `places`. It scores those."""
        engine, least = self._engine, LOW_SCORE_SHARE * self._min_score
        rough = Detections.joined([detections.find(engine, image, least, tile.box) for tile in tiles])
        overlaps = rough.outlines.overlaps(places)
        unexplained = overlaps.max(axis=1, initial=0) <= detections.SAME_OBJECT_IOU
        found = rough.rows(unexplained & (rough.score >= self._score_thresholds(rough, missing)))
        found = detections.refine_twice(engine, image, camera, found, self._min_score)
        found = found.rows(found.score >= self._score_thresholds(found, missing))
        # A rough box counts too, if it overlaps the track once it is refined.
        detected = (
            np.vstack([overlaps, found.outlines.overlaps(places)]).max(axis=0, initial=0) > TRACK_SCORE_IOU
        )
        searched = np.any([tile.holds(places.middles) for tile in tiles], axis=0)
        for index in np.flatnonzero(searched):
            target = followed[index]
            target.track_score = min(target.track_score + (1 if detected[index] else -1), MAX_TRACK_SCORE)
        return found

    def _score_thresholds(self, found: Detections, missing: list[Target]) -> np.ndarray:
        """The score that each detection needs, which is lower near a confirmed track that is missing."""
        expected = outlines_of([each for each in missing if each.confirmed])
        gaps = np.linalg.norm(found.outlines.middles[:, None] - expected.middles, axis=-1)
        is_near = (gaps < apparent_size(expected.corners)).any(axis=1)
        return self._min_score * np.where(is_near, LOW_SCORE_SHARE, 1)
