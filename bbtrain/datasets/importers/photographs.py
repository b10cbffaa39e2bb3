"""What the formats of annotation tools share: loose images, and corners clicked as keypoints."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from bbtrain.datasets.importers.source import SourceFrame, SourceSequence, split_named
from bbtrain.runtime.errors import InputError

FEWEST_CORNERS = 4


def check_corner_order(corner_order: Sequence[int]) -> None:
    if sorted(corner_order) != list(range(8)):
        raise InputError(
            "corner_order must list each of the corners 0 to 7 once, in the order of the keypoints"
        )


def has_enough(corners: np.ndarray) -> np.ndarray:
    """Whether enough of the corners [N, 8, 2] were clicked to make a label."""
    return np.isfinite(corners).all(-1).sum(-1) >= FEWEST_CORNERS


def sequences_by_folder(
    splits: dict[Path, str], frame_of: Callable[[Path], SourceFrame]
) -> Iterator[SourceSequence]:
    """A sequence for each folder of each split. `splits` gives every image's."""
    groups = defaultdict(list)
    for image, split in splits.items():
        groups[split, image.parent].append(image)
    taken: set[str] = set()
    for (split, folder), paths in groups.items():
        name = split if folder.name in ("images", "", "..") or split_named(folder.name) else folder.name
        name = f"{name}-{len(taken)}" if name in taken else name
        taken.add(name)
        yield SourceSequence(name, split, map(frame_of, paths))
