"""Sequences and images that the user names."""

import fnmatch
from collections.abc import Iterable
from pathlib import Path

from bbtrain.formats.text_file import read_text
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.frames import IMAGE_SUFFIXES

MAX_LIST_CHARACTERS = 64 << 20


def _plain(name: str) -> str:
    """Without the image's suffix or leading zeros, so that 87 and 000087.png are one name."""
    stem, dot, suffix = name.rpartition(".")
    parts = (stem if dot + suffix.lower() in IMAGE_SUFFIXES else name).split("/")
    return "/".join(part.lstrip("0") or "0" if part.isdecimal() else part for part in parts)


class Selection:
    """Entries are sequences, images, SEQUENCE/IMAGE, patterns with * or ?, or .txt files that list them."""

    def __init__(self, key: str, entries: Iterable[str]) -> None:
        self._key = key
        self._unused = set(entries)
        self._entry_of: dict[str, str] = {}
        for entry in self._unused:
            names = (
                read_text(Path(entry), MAX_LIST_CHARACTERS).splitlines()
                if entry.endswith(".txt")
                else [entry]
            )
            self._entry_of |= {name.strip(): entry for name in names if name.strip()}
        self._patterns = [name for name in self._entry_of if "*" in name or "?" in name]
        self._entry_of |= {_plain(name): entry for name, entry in self._entry_of.items()}

    def names_any(self, names: Iterable[str]) -> bool:
        names = list(names)
        found = [plain for plain in map(_plain, names) if plain in self._entry_of]
        found += [pattern for pattern in self._patterns if fnmatch.filter(names, pattern)]
        self._unused -= {self._entry_of[name] for name in found}
        return bool(found)

    def check_all_used(self) -> None:
        if self._unused:
            raise InputError(
                f"{self._key}={min(self._unused)} names no sequence or image of the source: correct it"
            )
