"""Assign photographs and flights to the splits by their names alone, so that every scene and seed agrees."""

import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import cycle
from pathlib import Path

SPLITS = ("train", "val", "test")
SPLIT_CYCLE = ("train", "val", "test", "train", "train", "train")


def partition(files: Iterable[Path]) -> dict[str, list[Path]]:
    """Files that share the first word of their name (a vehicle, say) are spread over all three splits."""
    families = defaultdict(list)
    for path in sorted(files, key=lambda path: path.name):
        families[re.split(r"[\W_]", path.stem)[0]].append(path)
    large = [family for family in families.values() if len(family) >= len(SPLITS)]
    rest = [path for family in families.values() if len(family) < len(SPLITS) for path in family]
    assigned: dict[str, list[Path]] = {split: [] for split in SPLITS}
    for family in [*large, rest]:
        for path, split in zip(family, cycle(SPLIT_CYCLE)):
            assigned[split].append(path)
    return assigned
