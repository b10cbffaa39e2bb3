"""The bundle's table reader with what a bundle lacks: any encoding, and pandas for long files."""

import io
import warnings
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from bbtrain.formats.text_file import open_text
from bbtrain.runtime.io.cells import unguard_text
from bbtrain.runtime.io.table import COMMENTS, MAX_ROWS, MAX_TEXT, TOTALS, WHITESPACE, Request, Rows, Table

WORTH_PANDAS = 256 << 10  # Bytes. pandas takes a while to import.
_CELLS_AT_ONCE = 1 << 21


class _WithoutZeros(io.TextIOBase):
    """pandas would end a number at a stray zero byte."""

    def __init__(self, file: TextIO) -> None:
        self._file = file

    def read(self, size: int | None = -1) -> str:
        return self._file.read(size or -1).replace("\0", "")


class FastTable(Table):
    def _open(self) -> AbstractContextManager[TextIO]:
        return open_text(self.path)

    def _read(self, request: Request) -> Rows:
        if request.ragged and self.path.stat().st_size > WORTH_PANDAS and self._ends_with_line_break():
            try:
                return self._read_with_pandas(request)
            except (ValueError, Warning):
                pass  # No plain grid. Reading row by row copes with that, or names the line at fault.
        return super()._read(request)

    def _read_with_pandas(self, request: Request) -> Rows:
        import pandas as pd

        width = request.width or max(len(row.cells) for row in self.head)
        with (
            self._open() as file,
            warnings.catch_warnings(action="error", category=pd.errors.ParserWarning),
        ):
            for _ in range(request.after):
                file.readline()
            chunks = pd.read_csv(
                _WithoutZeros(file),
                sep=r"\s+" if self.separator == WHITESPACE else self.separator,
                decimal=request.decimal_mark,
                names=range(width + 1),  # The extra column catches rows that are too wide.
                index_col=False,
                dtype=dict.fromkeys(request.numbers, float) | dict.fromkeys(request.texts, object),
                na_values=[""],
                keep_default_na=False,
                skip_blank_lines=False,  # The index then counts lines.
                low_memory=False,
                chunksize=_CELLS_AT_ONCE // width + 1,
            )
            parts = [_columns(chunk.dropna(how="all"), request) for chunk in chunks]
        lines, numbers, texts = map(np.concatenate, zip(*parts, strict=True))
        return Rows(lines, numbers, texts, self.path)


def _columns(chunk: Any, request: Request) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts = [] if chunk[0].dtype.kind in "fi" else chunk[0].dropna().astype(str).str.strip().unique()
    texts = [unguard_text(cell.strip()) for cell in chunk[request.texts].fillna("").to_numpy().flat]
    if (
        chunk.iloc[:, -1].notna().any()
        or (chunk.index > MAX_ROWS).any()
        or any(not start or start.startswith(COMMENTS) or TOTALS.fullmatch(start) for start in starts)
        or any(len(text) > MAX_TEXT or "\n" in text or text in request.header for text in set(texts) - {""})
    ):
        raise ValueError("The table is no plain grid.")
    return (
        request.after + 1 + chunk.index.to_numpy(),
        chunk[request.numbers].to_numpy(float),
        np.array(texts, dtype=str).reshape(len(chunk), len(request.texts)),
    )


def open_table(path: Path, separator: str | None = None) -> Table:
    return FastTable(path, separator)
