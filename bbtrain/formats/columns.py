"""Reading a table by column name."""

import logging
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from bbtrain.formats.table import open_table
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.cells import folded, is_number
from bbtrain.runtime.io.columns import FLAG, TEXT, WHOLE
from bbtrain.runtime.io.records import Records
from bbtrain.runtime.io.table import Rows

Kind = TypeVar("Kind", bound=Records)

log = logging.getLogger(__name__)


class Columns:
    """The named columns of a file. One that is absent, and not required, reads as blank."""

    def __init__(
        self, path: Path, *, numbers: Sequence[str], texts: Sequence[str] = (), required: Sequence[str]
    ) -> None:
        table, known = open_table(path), {*numbers, *texts}
        worded = [row for row in table.head if not any(map(is_number, row.cells[1:3]))] or table.head
        header = max(worded, key=lambda row: len(known.intersection(map(_name, row.cells))))
        names = [_name(cell) for cell in header.cells]
        if missing := [name for name in required if name not in names]:
            listed = ", ".join(missing[:6]) + (" and more" if len(missing) > 6 else "")
            raise InputError(f"{path} has no column {listed}: its header must name them")
        if repeated := sorted(name for name in known if names.count(name) > 1):
            raise table.error(header.line, f"there are two columns named {repeated[0]}: remove one")
        self._numbers = [name for name in numbers if name in names]
        self._texts = [name for name in texts if name in names]
        below = next((row for row in table.head if row.line > header.line), None)
        if below and not any(map(is_number, below.cells)):
            units = [cell for name, cell in zip(names, below.cells, strict=False) if name in numbers and cell]
            if len(units) > 1:
                problem = "the row below the header holds no numbers: if it gives units, remove it"
                raise table.error(below.line, f"{problem} (lengths are in metres, times in seconds)")
        number_columns, text_columns = (list(map(names.index, own)) for own in (self._numbers, self._texts))
        rows = table.read(header.line, number_columns, text_columns, header=header.cells, width=len(names))
        filled = ~np.isnan(rows.numbers).all(axis=1) | (rows.texts != "").any(axis=1)  # Others hold notes.
        self._rows = Rows(rows.lines[filled], rows.numbers[filled], rows.texts[filled], path)
        self.refuse = self._rows.refuse

    def __len__(self) -> int:
        return len(self._rows.lines)

    def __contains__(self, name: str) -> bool:
        return name in self._numbers or name in self._texts

    def numbers(self, *names: str) -> np.ndarray:
        values = np.full((len(self), len(names)), np.nan)
        for i, name in enumerate(names):
            if name in self._numbers:
                values[:, i] = self._rows.numbers[:, self._numbers.index(name)]
        return values

    def text(self, name: str) -> np.ndarray:
        if name not in self._texts:
            return np.full(len(self), "")
        column = self._rows.texts[:, self._texts.index(name)]
        return column.astype(f"U{np.char.str_len(column).max(initial=1)}")


def read_records(path: Path, kind: type[Kind], required: Sequence[str]) -> tuple[Kind, Columns]:
    """The table as records, and as columns, which can `refuse` a row by its line."""
    stored = kind.FIELDS.values()
    numbers = [name for each in stored if each.style != TEXT for name in each.columns]
    texts = [each.columns[0] for each in stored if each.style == TEXT]
    table, fields = Columns(path, numbers=numbers, texts=texts, required=required), {}
    for name, (style, columns, shape) in kind.FIELDS.items():
        values = table.text(columns[0]) if style == TEXT else table.numbers(*columns).reshape(-1, *shape)
        if style == WHOLE:
            values = np.nan_to_num(values, nan=-1.0)
            table.refuse((values != values.round()) | (abs(values) > 2**53), f"{name} must be a whole number")
            values = values.astype(np.int64)
        elif style == FLAG:
            values = values > 0
        fields[name] = composed_names(values, path) if name == "classes" else values
    return kind(**fields), table


def _name(cell: str) -> str:
    return folded(cell).lstrip("#% ")


def composed_names(names: np.ndarray, source: object) -> np.ndarray:
    """A column of class or body names in one Unicode form, with a warning about what looks like a slip."""
    distinct, index = np.unique(names, return_inverse=True)
    composed = [unicodedata.normalize("NFC", name) for name in distinct.tolist()]
    first_spelling: dict[str, str] = {}
    for name in composed:
        if (other := first_spelling.setdefault(folded(name).rstrip("."), name)) != name:
            log.warning(
                "%s: %r and %r are taken as two names; spell them alike if they are one", source, other, name
            )
            break
    return np.array(composed, dtype=str)[index]
