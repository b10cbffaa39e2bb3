"""Find the offset between the camera's clock and the motion capture's from the images themselves."""

from array import array
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from bbtrain.labelling.blobs import BlobFinder, Blobs
from bbtrain.labelling.features import FeatureTracker, FeatureTracks
from bbtrain.labelling.numerics import highest_peaks
from bbtrain.labelling.scene import Scene
from bbtrain.runtime.errors import InputError

SEARCH_STEP = 0.04
LONGEST_SEARCH = 4 * 3600.0
_CANDIDATES = 8
_CHUNK = 64

Cue = FeatureTracks | Blobs


class UnknownOffset(InputError):
    """The images do not fix the offset. The text says why."""


@dataclass(frozen=True)
class ClockFit:
    offset: float
    deviation: float


@dataclass(frozen=True)
class ImageMotion:
    """The motion in a recording's images, as feature tracks, blobs or both."""

    cues: tuple[Cue, ...]
    start: float
    end: float
    period: float


class CueCollector:
    """Gathers the cues from a stream of frames, in bounded memory.

    `quick` is enough to check a given offset, and costs a fraction of what finding one does.
    """

    def __init__(self, scene: Scene, quick: bool = False) -> None:
        self._scene, self._times = scene, array("d")
        self._tracker = FeatureTracker(scene.camera, *((24, 0.4) if quick else (160, 0.0)))
        self._finder = BlobFinder(scene.camera, 48 if quick else 160)

    def add(self, time: float, image: np.ndarray) -> None:
        self._tracker.add(time, image)
        self._finder.add(time, image)
        self._times.append(time)

    def motion(self) -> ImageMotion:
        times = np.array(self._times)
        if len(times) < 10:
            return ImageMotion((), 0.0, 0.0, 0.0)
        tracks = self._tracker.tracks()
        still = self._scene.mount.body is None or tracks.camera_is_still
        cues: list[Cue] = [tracks, self._finder.blobs()] if still and self._scene.targets else [tracks]
        usable = tuple(cue for cue in cues if len(cue.subsampled(40).times) >= 5)
        return ImageMotion(usable, times.min(), times.max(), float(np.median(np.abs(np.diff(times)))))


def find_clock_offset(scene: Scene, motion: ImageMotion) -> ClockFit:
    """Search every offset at which half of the footage, or of the logs, overlaps the other.

    Raises UnknownOffset unless one offset stands out and is known to a quarter of a frame.
    """
    if not motion.cues:
        raise UnknownOffset("nothing moves in the images, or they are too few")
    scene, offsets = scene.smoothed(), _offsets_to_try(scene, motion)
    fits = []
    for cue in motion.cues:
        try:
            fits.append(ClockFit(*cue.refine(scene, rough_offset(scene, cue, offsets))))
        except UnknownOffset as error:
            failure = error
    if not fits:
        raise failure
    best = min(fits, key=lambda fit: fit.deviation)
    for other in fits:
        if abs(other.offset - best.offset) > 4 * np.hypot(other.deviation, best.deviation) + motion.period:
            raise UnknownOffset(f"the images suggest both {best.offset:.3f} s and {other.offset:.3f} s")
    if not 2.5 * best.deviation < motion.period / 4:
        raise UnknownOffset(
            f"it is near {best.offset:.3f} s, but the motion is too slow, steady or brief to fix it to a "
            "quarter of a frame"
        )
    return best


def rough_offset(scene: Scene, cue: Cue, offsets: np.ndarray) -> float:
    """The one of `offsets` that explains the images clearly better than any other peak does."""
    sample = cue.subsampled(40)
    chunks = np.array_split(offsets, -(-len(offsets) // _CHUNK))
    progress = tqdm(chunks, desc="Trying clock offsets", leave=False, delay=2, disable=None)
    curve = np.concatenate([sample.agreement(scene, chunk).sum(axis=1) for chunk in progress])
    candidates = offsets[highest_peaks(curve, _CANDIDATES, prominence=0.1 * curve.max() + 1e-9)]
    if not len(candidates):
        raise UnknownOffset("no offset makes the log's motion match the images")
    # A peak that falls between two steps of the search would lose to its equal that falls on one.
    nearby = candidates[:, None] + SEARCH_STEP * np.linspace(-0.5, 0.5, 5)
    agreements = np.stack([cue.agreement(scene, row) for row in nearby])
    rows, columns = np.arange(len(nearby)), agreements.sum(axis=-1).argmax(axis=1)
    candidates, agreements = nearby[rows, columns], agreements[rows, columns]
    best, *rivals = np.argsort(-agreements.sum(axis=1))
    if np.mean(agreements[best]) < 0.1:
        raise UnknownOffset("no offset makes the log's motion match the images")
    for rival in rivals:
        if not clearly_better(agreements[best], agreements[rival]):
            raise UnknownOffset(
                f"{candidates[best]:.2f} s and {candidates[rival]:.2f} s match the images about equally "
                "well, so the motion repeats itself or the log does not describe these images"
            )
    return float(candidates[best])


def clearly_better(agreement: np.ndarray, rival: np.ndarray, factor: float = 1.1) -> bool:
    """Whether scores on the same blocks of footage beat a rival's by `factor`, and in a paired t-test."""
    gains = agreement - rival
    if len(gains) < 4:
        return False
    return bool(
        agreement.sum() > factor * rival.sum() and gains.mean() > 3 * gains.std(ddof=1) / len(gains) ** 0.5
    )


def _offsets_to_try(scene: Scene, motion: ImageMotion) -> np.ndarray:
    if not scene.bodies:
        raise UnknownOffset("no body is tracked")
    start = min(body.trajectory.times[0] for body in scene.bodies)
    end = max(body.trajectory.times[-1] for body in scene.bodies)
    return overlapping_offsets((start, end), (motion.start, motion.end), SEARCH_STEP)


def overlapping_offsets(log: tuple[float, float], frames: tuple[float, float], step: float) -> np.ndarray:
    """The offsets at which half of the shorter of two spans of time lies within the other."""
    overlap = min(log[1] - log[0], frames[1] - frames[0]) / 2
    first, last = log[0] + overlap - frames[1], log[1] - overlap - frames[0]
    if last - first > LONGEST_SEARCH:
        raise UnknownOffset(f"the search is limited to {LONGEST_SEARCH / 3600:g} hours of log; shorten it")
    return np.arange(first, last + step, step)
