"""Give whole recordings to train, val and test, since neighbouring frames are nearly copies."""

import hashlib
from collections import Counter, defaultdict
from pathlib import Path

from bbtrain.labelling.recording import Recording
from bbtrain.runtime.errors import InputError


def assign_splits(recordings: dict[str, Recording], val: float, test: float) -> dict[str, str]:
    """The split of each recording. Its own `split:` wins, and the others fill the shares `val` and `test`.

    Recordings of the same frames stay together, and the last training recording of a class is not held out.
    The order is that of a hash of the names, so that adding a recording moves few of the others.
    """
    if not (val >= 0 and test >= 0 and val + test < 1):
        raise InputError("val= and test= are shares of the recordings: at least 0, and together less than 1.")
    groups: dict[Path, list[str]] = defaultdict(list)
    for name, recording in recordings.items():
        groups[recording.source[0].resolve()].append(name)
    splits: dict[Path, str] = {}
    for frames, names in groups.items():
        chosen = {split for name in names if (split := recordings[name].split)}
        if len(chosen) > 1:
            raise InputError(f"{frames} is in the splits {' and '.join(sorted(chosen))}; give it one split:.")
        if chosen:
            splits[frames] = chosen.pop()

    classes = {
        frames: {target.object_class.name for name in names for target in recordings[name].targets}
        for frames, names in groups.items()
    }
    trained = Counter(
        name for frames in groups if splits.get(frames, "train") == "train" for name in classes[frames]
    )
    order = sorted(groups, key=lambda frames: hashlib.sha256(groups[frames][0].encode()).digest())
    for split, share, candidates in (("test", test, order), ("val", val, order[::-1])):
        wanted = max(1, round(share * len(groups))) if share else 0
        wanted -= list(splits.values()).count(split)
        for frames in candidates:
            spare = classes[frames] and all(trained[name] > 1 for name in classes[frames])
            if wanted > 0 and frames not in splits and spare:
                splits[frames], wanted = split, wanted - 1
                trained.subtract(classes[frames])
    return {name: splits.get(frames, "train") for frames, names in groups.items() for name in names}
