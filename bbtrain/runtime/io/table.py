"""Text tables, whatever their separator, decimal mark, titles and comments."""

import csv
import logging
import os
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from ..errors import InputError
from .cells import decimal_mark_of, folded, is_number, parse_number, unguard_text
from .text_file import open_utf8

MAX_LINE = 4 << 20
MAX_TEXT = 255
MAX_ROWS = 50_000_000
HEAD_ROWS = 100
WHITESPACE = " "
COMMENTS = ("#", "%", "//", "```")
TOTALS = re.compile(r"\W*(?:totals?|sum|average|mean):?", re.IGNORECASE)

log = logging.getLogger(__name__)


class Row(NamedTuple):
    line: int
    cells: list[str]


_END = Row(0, [])


class Rows(NamedTuple):
    lines: np.ndarray  # [N] line numbers, for messages
    numbers: np.ndarray  # [N, number columns], NaN where blank
    texts: np.ndarray  # [N, text columns]
    path: Path

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        """Name the first row for which `wrong[row, ...]` holds anywhere."""
        if wrong.any():
            raise InputError(f"{self.path}, line {self.lines[np.nonzero(wrong)[0][0]]}: {problem}")


@dataclass(frozen=True)
class Request:
    """The arguments of `Table.read`."""

    after: int
    numbers: list[int]
    texts: list[int]
    header: list[str]
    width: int | None
    ragged: bool
    until: re.Pattern[str] | None
    decimal_mark: str


def _reader(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == WHITESPACE:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _split(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(_reader([line], separator), [])]
    except csv.Error:
        return [line]


def _separator(lines: list[str]) -> str:
    """The separator that yields the most numbers in the last of these lines, which are data if any are."""
    sample = [line[:2000] for line in lines if not line.startswith(COMMENTS) and re.search(r"\w", line)][-5:]
    sample = sample or lines[-1:]
    cells = {mark: [cell for line in sample for cell in _split(line, mark)] for mark in "\t;| ,"}
    numbers = {mark: sum(map(is_number, found)) for mark, found in cells.items() if len(found) > len(sample)}
    spaced = any(" " in cell and all(map(is_number, cell.split())) for cell in cells["\t"])
    if numbers.get("\t") and not spaced:
        numbers.pop(WHITESPACE, None)
    if any(numbers.values()):
        return max(numbers, key=lambda mark: numbers[mark])
    return max(
        (mark for mark in numbers if mark != WHITESPACE), key=lambda m: len(cells[m]), default=WHITESPACE
    )


class Table:
    """A text table. `head` holds its first rows that are not empty, in which a format finds its header."""

    def __init__(self, path: Path, separator: str | None = None, skip: int = 0) -> None:
        self.path = Path(path)
        lines = self._first_lines(skip)
        declared = re.fullmatch(r'"?sep=(.)"?\W*', next(iter(lines.values()), ""), re.IGNORECASE)
        if declared:
            del lines[min(lines)]
        self.separator = separator or (declared[1] if declared else _separator(list(lines.values())))
        rows = (Row(number, _split(line, self.separator)) for number, line in lines.items())
        self.head = [row for row in rows if any(row.cells)]
        if not self.head:
            raise InputError(f"{self.path} is empty: save or export it again")

    @cached_property
    def _folded_head(self) -> list[list[str]]:
        return [[folded(cell) for cell in row.cells] for row in self.head]

    def find(self, test: Callable[[list[str]], object]) -> Row | None:
        """The first row of the head whose cells, with case and spacing folded, pass the test."""
        return next(
            (row for row, cells in zip(self.head, self._folded_head, strict=True) if test(cells)), None
        )

    def headings(self, row: Row) -> list[str]:
        """A header's cells. Between spaces, a comment sign or a unit in brackets is no column of its own."""
        if self.separator != WHITESPACE:
            return row.cells
        return re.findall(r"\S+(?: [(\[]\S*[)\]])?", " ".join(row.cells).lstrip("#%/ ")) or row.cells

    def first_below(self, header: Row, is_value: Callable[[str], bool] = is_number) -> Row | None:
        """The first row under the header that holds a value, and so is no comment or row of units."""
        below = (row for row in self.head if row.line > header.line and not row.cells[0].startswith(COMMENTS))
        return next((row for row in below if any(map(is_value, row.cells))), None)

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {problem}")

    def read(
        self,
        after: int,
        numbers: Sequence[int],
        texts: Sequence[int] = (),
        *,
        header: Sequence[str] = (),
        width: int | None = None,
        ragged: bool = True,
        until: re.Pattern[str] | None = None,
    ) -> Rows:
        """These columns of the rows below line `after`, up to a row whose first cell matches `until`.

        A row with values beyond `width` cells is refused, since its columns have probably shifted. Empty
        rows, comments and repeats of `header` are left out.
        With `ragged`, a row may leave off empty cells at its end.
        """
        sample = [
            row.cells[i] for row in self.head if row.line > after for i in numbers if i < len(row.cells)
        ]
        mark = decimal_mark_of(sample[:500], usual="," if self.separator == ";" else ".")
        return self._read(
            Request(after, list(numbers), list(texts), list(header), width, ragged, until, mark)
        )

    def lines(self, after: int = 0) -> Iterator[str]:
        with self._open() as file:
            for line in islice(iter(lambda: file.readline(MAX_LINE), ""), after, None):
                if len(line) == MAX_LINE:
                    raise InputError(f"{self.path} has a line of over {MAX_LINE >> 20} MB: give a table")
                yield line.replace("\0", "")

    def _open(self) -> AbstractContextManager[TextIO]:
        return open_utf8(self.path)

    def _ends_with_line_break(self) -> bool:
        with self.path.open("rb") as file:
            file.seek(-min(4, self.path.stat().st_size), os.SEEK_END)
            return file.read().rstrip(b"\0").endswith((b"\n", b"\r"))

    def _first_lines(self, skip: int) -> dict[int, str]:
        lines: dict[int, str] = {}
        size = 0
        for number, line in enumerate(islice(self.lines(skip), 100 * HEAD_ROWS), start=skip + 1):
            if len(lines) == HEAD_ROWS or (len(lines) > 20 and size > MAX_LINE // 4):
                break
            size += len(line)
            if line.strip() and not line.startswith("```"):
                lines[number] = line.rstrip("\n")
        return lines

    def _read(self, request: Request) -> Rows:
        lines, numbers, texts = array("q"), array("d"), list[str]()
        needed = max(request.numbers + request.texts, default=0) + 1
        totals_are_data = False
        for (line, cells), following in pairwise(chain(self._rows(request), [_END])):
            if len(cells) > 1 and TOTALS.fullmatch(cells[0]):
                if following is _END and not totals_are_data:
                    log.warning("%s: the last row holds totals, and was left out", self.path)
                    break
                totals_are_data = True
            if len(cells) < needed and not request.ragged:
                raise self.error(line, f"{len(cells)} cells where {needed} are expected: complete the row")
            if len(cells) < needed and following is _END and not self._ends_with_line_break():
                log.warning(
                    "%s: the last line is cut short, and was left out; later rows may be lost too", self.path
                )
                break
            if request.width is not None and any(cells[request.width :]):
                raise self.error(
                    line,
                    f"{len(cells)} cells where {request.width} are expected: if numbers have decimal commas, "
                    "save with decimal points or with semicolons between cells",
                )
            cells += [""] * (needed - len(cells))
            lines.append(line)
            numbers.extend([self._number(cells[i], i, line, request) for i in request.numbers])
            texts += [unguard_text(cells[i]) for i in request.texts]
            if any(len(cells[i]) > MAX_TEXT for i in request.texts):
                raise self.error(
                    line, f"a name is over {MAX_TEXT} characters: shorten it, or close its quotes"
                )
        return Rows(
            np.array(lines),
            np.array(numbers).reshape(len(lines), len(request.numbers)),
            np.array(texts, dtype=str).reshape(len(lines), len(request.texts)),
            self.path,
        )

    def _rows(self, request: Request) -> Iterator[Row]:
        """The rows that are not empty, a comment or a repeat of the header."""
        line = request.after + 1
        try:
            for written in _reader(self.lines(request.after), self.separator):
                breaks, cells = "".join(written).count("\n"), [cell.strip() for cell in written]
                if breaks > HEAD_ROWS or (breaks and written[-1].endswith("\n")):
                    raise self.error(line, "a quote is never closed: close or remove it")
                if line > MAX_ROWS:
                    raise InputError(f"{self.path} has over {MAX_ROWS:,} rows, the limit: split it")
                if cells and request.until and request.until.match(cells[0]):
                    return
                if any(cells) and cells != request.header and not _is_comment(cells, request):
                    yield Row(line, cells)
                line += 1 + breaks
        except csv.Error:
            raise self.error(line, "a quote is never closed, or a cell is huge: correct it") from None

    def _number(self, cell: str, column: int, line: int, request: Request) -> float:
        if request.decimal_mark == "." and "_" not in cell:
            try:
                return float(cell or "nan")
            except ValueError:
                pass
        try:
            return parse_number(cell, request.decimal_mark)
        except ValueError as problem:
            name = (request.header[column] if column < len(request.header) else "") or column + 1
            raise self.error(line, f"{cell[:40]!r} in column {name} {problem}") from None


def _is_comment(cells: list[str], request: Request) -> bool:
    """A row of data may start like a comment: with the image #1.jpg, or with a spreadsheet's #VALUE!."""
    if not cells[0].startswith(COMMENTS):
        return False
    if re.fullmatch(r"#[A-Z/0]+[!?]?", cells[0]) and len(cells) > 1:
        return 0 not in request.numbers + request.texts
    return 0 not in request.texts or len(cells) != len(request.header)
