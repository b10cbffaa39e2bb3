"""Writing CSV by column name."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import naming
from .cells import guard_text

if TYPE_CHECKING:
    from typing import Self

TEXT, FLAG, WHOLE, EXACT, PIXELS, MEASURE = "text", "%d", "%.0f", "%r", "%.4f", "%.9g"
_ROWS_AT_ONCE = 4096


class ColumnWriter:
    """Writes CSV as rows come, so that what was written survives a crash. NaN becomes an empty cell."""

    def __init__(self, path: Path, formats: Mapping[str, str]) -> None:
        self._path, self._formats = path, dict(formats)
        self._file = Path(path).open("w", encoding="utf-8", errors="replace", newline="")  # noqa: SIM115
        self._writer = csv.writer(self._file, lineterminator="\n")
        self._write([self._formats])

    def write_columns(self, columns: Mapping[str, np.ndarray]) -> None:
        for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            cells = [_cells(columns[name][part], style) for name, style in self._formats.items()]
            self._write(zip(*cells, strict=True))

    def _write(self, rows: Iterable[Iterable[str]]) -> None:
        with naming(self._path):
            self._writer.writerows(rows)
            self._file.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with naming(self._path):
            self._file.close()


def _cells(values: np.ndarray, style: str) -> list[str]:
    if style == TEXT:
        return [guard_text(text.replace("\r", " ")) for text in values.tolist()]
    return [style % value if value == value else "" for value in values.tolist()]
