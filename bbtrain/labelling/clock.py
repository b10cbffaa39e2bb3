"""Find the offset between the camera's clock and the motion capture's from the images themselves."""

from array import array
from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks
from tqdm import tqdm

from bbtrain.labelling.blobs import BlobFinder, Blobs
from bbtrain.labelling.features import FeatureTracker, FeatureTracks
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
class Footage:
    """What is kept of a recording's images for the search."""

    cues: tuple[Cue, ...]
    start: float
    end: float
    period: float


class Watcher:
    """Gathers the cues from a stream of frames, in bounded memory.

    A glance is enough to check a given offset, and costs a fraction of what finding one does.
    """

    def __init__(self, scene: Scene, glance: bool = False) -> None:
        self._scene, self._times = scene, array("d")
        self._tracker = FeatureTracker(scene.camera, *((24, 0.4) if glance else (160, 0.0)))
        self._finder = BlobFinder(scene.camera, 48 if glance else 160)

    def see(self, time: float, image: np.ndarray) -> None:
        self._tracker.see(time, image)
        self._finder.see(time, image)
        self._times.append(time)

    def footage(self) -> Footage:
        times = np.array(self._times)
        if len(times) < 10:
            return Footage((), 0.0, 0.0, 0.0)
        tracks = self._tracker.tracks()
        still = self._scene.mount.body is None or tracks.camera_is_still
        cues: list[Cue] = [tracks, self._finder.blobs()] if still and self._scene.targets else [tracks]
        telling = tuple(cue for cue in cues if len(cue.thinned(40).times) >= 5)
        return Footage(telling, times.min(), times.max(), float(np.median(np.abs(np.diff(times)))))


def find_clock_offset(scene: Scene, footage: Footage) -> ClockFit:
    """Search every offset at which half of the footage, or of the logs, overlaps the other.

    Raises UnknownOffset unless one offset stands out and is known to a quarter of a frame.
    """
    if not footage.cues:
        raise UnknownOffset("nothing moves in the images, or they are too few")
    scene, offsets = scene.smoothed(), _offsets_to_try(scene, footage)
    fits = []
    for cue in footage.cues:
        try:
            fits.append(ClockFit(*cue.refine(scene, rough_offset(scene, cue, offsets))))
        except UnknownOffset as error:
            failure = error
    if not fits:
        raise failure
    best = min(fits, key=lambda fit: fit.deviation)
    for other in fits:
        if abs(other.offset - best.offset) > 4 * np.hypot(other.deviation, best.deviation) + footage.period:
            raise UnknownOffset(f"the images suggest both {best.offset:.3f} s and {other.offset:.3f} s")
    if not 2.5 * best.deviation < footage.period / 4:
        raise UnknownOffset(
            f"it is near {best.offset:.3f} s, but the motion is too slow, steady or brief to fix it to a "
            "quarter of a frame"
        )
    return best


def rough_offset(scene: Scene, cue: Cue, offsets: np.ndarray) -> float:
    """The one of `offsets` that explains the images clearly better than any other peak does."""
    sample = cue.thinned(40)
    chunks = np.array_split(offsets, -(-len(offsets) // _CHUNK))
    progress = tqdm(chunks, desc="Trying clock offsets", leave=False, delay=2, disable=None)
    curve = np.concatenate([sample.support(scene, chunk).sum(axis=1) for chunk in progress])
    peaks = find_peaks(np.r_[0, curve, 0], prominence=0.1 * curve.max() + 1e-9)[0] - 1
    if not len(peaks):
        raise UnknownOffset("no offset makes the log's motion match the images")
    candidates = offsets[peaks[np.argsort(-curve[peaks])[:_CANDIDATES]]]
    # A peak that falls between two steps of the search would lose to its equal that falls on one.
    nearby = candidates[:, None] + SEARCH_STEP * np.linspace(-0.5, 0.5, 5)
    supports = np.stack([cue.support(scene, row) for row in nearby])
    rows, columns = np.arange(len(nearby)), supports.sum(axis=-1).argmax(axis=1)
    candidates, supports = nearby[rows, columns], supports[rows, columns]
    best, *rivals = np.argsort(-supports.sum(axis=1))
    if np.mean(supports[best]) < 0.1:
        raise UnknownOffset("no offset makes the log's motion match the images")
    for rival in rivals:
        if not clearly_better(supports[best], supports[rival]):
            raise UnknownOffset(
                f"{candidates[best]:.2f} s and {candidates[rival]:.2f} s match the images about equally "
                "well, "
                "so the motion repeats itself or the log does not describe these images"
            )
    return float(candidates[best])


def clearly_better(support: np.ndarray, rival: np.ndarray, factor: float = 1.1) -> bool:
    """Whether one account of the same stretches of footage beats another by a margin, and not by chance."""
    gains = support - rival
    if len(gains) < 4:
        return False
    return bool(
        support.sum() > factor * rival.sum() and gains.mean() > 3 * gains.std(ddof=1) / len(gains) ** 0.5
    )


def _offsets_to_try(scene: Scene, footage: Footage) -> np.ndarray:
    if not scene.bodies:
        raise UnknownOffset("no body is tracked")
    start = min(body.trajectory.times[0] for body in scene.bodies)
    end = max(body.trajectory.times[-1] for body in scene.bodies)
    overlap = min(end - start, footage.end - footage.start) / 2
    first, last = start + overlap - footage.end, end - overlap - footage.start
    if last - first > LONGEST_SEARCH:
        raise UnknownOffset(
            f"the search is limited to {LONGEST_SEARCH / 3600:g} hours of log; cut it shorter"
        )
    return np.arange(first, last + SEARCH_STEP, SEARCH_STEP)
