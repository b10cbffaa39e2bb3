"""Find the offset between the camera's clock and the motion capture's from the images themselves."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks
from tqdm import tqdm

from bbtrain.formats.errors import InputError
from bbtrain.labelling.blobs import BlobFinder, Blobs
from bbtrain.labelling.features import FeatureTracker, FeatureTracks
from bbtrain.labelling.scene import Scene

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


def watch(scene: Scene, frames: Iterable[tuple[float, np.ndarray]]) -> Footage:
    """Gather the cues in one pass over timed images."""
    tracker, finder, times = (
        FeatureTracker(scene.camera, most_bursts=160, pause=0.0),
        BlobFinder(scene.camera),
        array("d"),
    )
    for time, image in frames:
        tracker.see(time, image)
        finder.see(time, image)
        times.append(time)
    if len(times) < 10:
        raise UnknownOffset("there are fewer than ten frames")
    tracks = tracker.tracks()
    still = scene.mount.body is None or tracks.camera_is_still
    cues = (tracks, finder.blobs()) if still and scene.targets else (tracks,)
    return Footage(cues, min(times), max(times), float(np.median(np.abs(np.diff(times)))))


def find_clock_offset(scene: Scene, footage: Footage) -> ClockFit:
    """Search every offset at which half of the footage, or of the logs, overlaps the other.

    Raises UnknownOffset unless one offset stands out and is known to a quarter of a frame.
    """
    offsets = _offsets_to_try(scene, footage)
    fits, failure = [], UnknownOffset("nothing moves in the images")
    for cue in footage.cues:
        if len(cue.thinned(40).times) >= 5:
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
                f"{candidates[best]:.2f} s and {candidates[rival]:.2f} s match the images about equally well, "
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
