"""Our own tables, which are read and written by column name."""

from __future__ import annotations

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .cells import folded, guard_text, is_number
from .table import Rows, Table

if TYPE_CHECKING:
    from typing import Self

TEXT, EXACT, WHOLE, PIXELS, MEASURE = "text", "%r", "%.0f", "%.4f", "%.9g"
_ROWS_AT_ONCE = 4096


class Columns:
    """The named columns of a file. One that is absent, and not required, reads as blank."""

    def __init__(
        self, path: Path, *, numbers: Sequence[str], texts: Sequence[str] = (), required: Sequence[str]
    ) -> None:
        self.table = Table(path)
        known = {*numbers, *texts}
        worded = [
            row for row in self.table.head if not any(map(is_number, row.cells[1:3]))
        ] or self.table.head
        header = max(worded, key=lambda row: len(known.intersection(map(_name, row.cells))))
        names = [_name(cell) for cell in header.cells]
        if missing := [name for name in required if name not in names]:
            listed = ", ".join(missing[:6]) + (" and more" if len(missing) > 6 else "")
            raise InputError(f"{path} has no column {listed}: its header must name them")
        if repeated := sorted(name for name in known if names.count(name) > 1):
            raise self.table.error(header.line, f"there are two columns named {repeated[0]}: remove one")
        self._numbers = [name for name in numbers if name in names]
        self._texts = [name for name in texts if name in names]
        below = next((row for row in self.table.head if row.line > header.line), None)
        if below and not any(map(is_number, below.cells)):
            units = [cell for name, cell in zip(names, below.cells, strict=False) if name in numbers and cell]
            if len(units) > 1:
                problem = "the row below the header holds no numbers: if it gives units, remove it"
                raise self.table.error(below.line, f"{problem} (lengths are in metres, times in seconds)")
        self._rows = self.table.read(
            header.line,
            [names.index(name) for name in self._numbers],
            [names.index(name) for name in self._texts],
            header=header.cells,
            width=len(names),
        )
        if (notes := self._rows.blank()).any():
            self._rows = Rows(*(column[~notes] for column in self._rows))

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

    def number(self, name: str) -> np.ndarray:
        return self.numbers(name)[:, 0]

    def identifiers(self, name: str) -> np.ndarray:
        """Whole numbers, -1 where blank."""
        values = np.nan_to_num(self.number(name), nan=-1.0)
        self.refuse((values != values.round()) | (np.abs(values) > 2**53), f"{name} must be a whole number")
        return values.astype(np.int64)

    def text(self, name: str) -> np.ndarray:
        if name not in self._texts:
            return np.full(len(self), "")
        column = self._rows.texts[:, self._texts.index(name)]
        return column.astype(f"U{np.char.str_len(column).max(initial=1)}")

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        """Name the first row for which `wrong[row, ...]` holds anywhere."""
        if wrong.any():
            raise self.table.error(int(self._rows.lines[np.nonzero(wrong)[0][0]]), problem)


def _name(cell: str) -> str:
    return folded(cell).lstrip("#% ")


class ColumnWriter:
    """Writes CSV as rows come, so that what was written survives a crash. NaN becomes an empty cell."""

    def __init__(self, path: Path, formats: Mapping[str, str]) -> None:
        self._formats = dict(formats)
        self._file = Path(path).open("w", encoding="utf-8", errors="replace", newline="")  # noqa: SIM115
        self._writer = csv.writer(self._file, lineterminator="\n")
        self._writer.writerow(self._formats)
        self._file.flush()

    def write_columns(self, columns: Mapping[str, np.ndarray]) -> None:
        for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            cells = [_cells(columns[name][part], style) for name, style in self._formats.items()]
            self._writer.writerows(zip(*cells, strict=True))
        self._file.flush()

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()


def _cells(values: np.ndarray, style: str) -> list[str]:
    if style == TEXT:
        return [guard_text(text.replace("\r", " ")) for text in values.tolist()]
    return [style % value if value == value else "" for value in values.tolist()]


def split_columns(names: Sequence[str], values: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(names, values.reshape(len(values), len(names)).T, strict=True))


def blank_if_unknown(identifiers: np.ndarray) -> np.ndarray:
    return np.where(identifiers == -1, np.nan, identifiers)
