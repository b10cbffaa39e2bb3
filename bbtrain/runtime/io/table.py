"""The one reader of text tables, however they were saved.

A file is read in blocks, so memory goes with the columns wanted and not with the file. A regular block goes
through numpy's parser; any other is read cell by cell, which also finds the line to blame.
"""

import csv
import io
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from ..errors import InputError
from .cells import decimal_mark_of, folded, is_number, parse_number, unguard_text
from .text_file import open_text

MAX_LINE = 4 << 20
MAX_TEXT = 255
MAX_ROWS = 50_000_000
HEAD_ROWS = 100
WHITESPACE = " "
BLOCK = 4 << 20
_EMPTY = "+nAn"  # Stands in for an empty cell: numpy reads it as NaN, and no real text is spelled so.
_COMMENTS = ("#", "%", "//")
_FENCE = "```"
_TOTALS = re.compile(r'\W*(totals?|sum|average|mean):?"?[,;\t]', re.IGNORECASE)

log = logging.getLogger(__name__)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Rows(NamedTuple):
    lines: np.ndarray  # [N] line numbers, for messages
    numbers: np.ndarray  # [N, number columns], NaN where blank
    texts: np.ndarray  # [N, text columns]

    def blank(self) -> np.ndarray:
        return np.isnan(self.numbers).all(axis=1) & (self.texts == "").all(axis=1)


@dataclass(frozen=True)
class Request:
    numbers: list[int]
    texts: list[int]
    header: list[str]
    width: int | None
    ragged: bool
    decimal_mark: str


def _reader(lines: Sequence[str] | TextIO, separator: str) -> Iterator[list[str]]:
    if separator == WHITESPACE:
        lines = [line.replace("\t", " ").strip() for line in lines]
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _split(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(_reader([line], separator), [])]
    except csv.Error:
        return [line]


def _separator(lines: list[str]) -> str:
    """The separator that yields the most numbers in the last of these lines, which are data if any are."""
    sample = [line[:2000] for line in lines if not line.startswith(_COMMENTS) and re.search(r"\w", line)][-5:]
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


def _mark_empty_cells(block: str, separator: str) -> str:
    pair, filled = separator * 2, separator + _EMPTY + separator
    if pair in block:
        block = block.replace(pair, filled).replace(pair, filled)
    block = f"\n{block}\n".replace("\n" + separator, "\n" + _EMPTY + separator)
    return block.replace(separator + "\n", separator + _EMPTY + "\n")[1:-1]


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
        below = (
            row for row in self.head if row.line > header.line and not row.cells[0].startswith(_COMMENTS)
        )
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
        """These columns of the rows below line `after`, up to a line that matches `until`.

        A row with values beyond `width` cells is refused, since its columns have probably shifted. Empty
        rows, comments and repeats of `header` are left out.
        With `ragged`, a row may leave off empty cells at its end.
        """
        sample = [
            row.cells[i] for row in self.head if row.line > after for i in numbers if i < len(row.cells)
        ]
        mark = decimal_mark_of(sample[:500], usual="," if self.separator == ";" else ".")
        request = Request(list(numbers), list(texts), list(header), width, ragged, mark)
        parts, count = [self._by_cell("", 0, request)], 0
        for first_line, block in self._blocks(after, until):
            parts.append(
                self._at_once(block, first_line, request) or self._by_cell(block, first_line, request)
            )
            count += len(parts[-1].lines)
            if count > MAX_ROWS:
                raise InputError(f"{self.path} has over {MAX_ROWS:,} rows, the limit: split it")
        return Rows(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def _first_lines(self, skip: int) -> dict[int, str]:
        lines: dict[int, str] = {}
        size = 0
        with open_text(self.path) as file:
            for _ in range(skip):
                file.readline()
            for number in range(skip + 1, skip + 100 * HEAD_ROWS):
                line = self._rest_of_line(file)
                if not line or len(lines) == HEAD_ROWS or (len(lines) > 20 and size > MAX_LINE // 4):
                    break
                size += len(line)
                if line.strip() and not line.startswith(_FENCE):
                    lines[number] = line.rstrip("\n").replace("\0", "")
        return lines

    def _rest_of_line(self, file: TextIO) -> str:
        line = file.readline(MAX_LINE)
        if len(line) == MAX_LINE:
            raise InputError(
                f"{self.path} has a line of over {MAX_LINE >> 20} MB, so it is no table: check the name"
            )
        return line

    def _blocks(self, after: int, until: re.Pattern[str] | None) -> Iterator[tuple[int, str]]:
        with open_text(self.path) as file:
            for _ in range(after):
                file.readline()
            line = after + 1
            ahead = file.read(BLOCK)
            while block := ahead:
                block += self._rest_of_line(file)
                for _ in range(HEAD_ROWS):  # A quoted cell may hold line breaks.
                    if '"' not in block or block.count('"') % 2 == 0:
                        break
                    block += self._rest_of_line(file)
                end = until.search("\n" + block) if until else None
                if not (ahead := file.read(BLOCK)):
                    block = self._without_totals(block)
                yield line, (block[: end.start()] if end else block).replace("\0", "")
                if end:
                    return
                line += block.count("\n")

    def _without_totals(self, last_block: str) -> str:
        rest, _, last_line = last_block.rstrip().rpartition("\n")
        if (totals := _TOTALS.match(last_line)) and totals[0] not in rest:
            log.warning("%s: the last row holds totals, and was left out", self.path)
            return rest + "\n"
        return last_block

    def _at_once(self, block: str, first_line: int, request: Request) -> Rows | None:
        """None unless the block is a plain grid."""
        block = block.rstrip("\n")
        if not block.strip() or '"' in block or "#" in block:
            return None
        if request.decimal_mark == ",":
            if request.texts or "." in block or self.separator == ",":
                return None
            block = block.replace(",", ".")
        lines = block.split("\n")
        if request.width is not None:
            spaced = self.separator == WHITESPACE
            width = max(len(line.split()) if spaced else line.count(self.separator) + 1 for line in lines)
            # Each row may end with a separator that the header lacks.
            if width > request.width + all(line.endswith(self.separator) and not spaced for line in lines):
                return None
        if (grid := self._grid(block, request)) is None:
            return None
        numbers, cells = grid
        if len(numbers) != len(lines) or max(map(len, cells.flat), default=0) > MAX_TEXT:
            return None
        texts = np.char.strip(cells.astype(str))
        if "'" in block:
            texts = np.array([unguard_text(cell) for cell in texts.flat], dtype=str).reshape(texts.shape)
        texts[texts == _EMPTY] = ""
        rows = Rows(first_line + np.arange(len(lines)), numbers, texts)
        return None if rows.blank().any() else rows

    def _grid(self, block: str, request: Request) -> tuple[np.ndarray, np.ndarray] | None:
        """The numbers, and the texts as objects."""
        spaced = self.separator == WHITESPACE
        fields = [("numbers", float, (len(request.numbers),)), ("texts", object, (len(request.texts),))]
        try:
            grid = np.loadtxt(
                (block if spaced else _mark_empty_cells(block, self.separator)).split("\n"),
                dtype=np.dtype(fields),
                delimiter=None if spaced else self.separator,
                usecols=request.numbers + request.texts,
                comments=None,
                ndmin=1,
            )
        except ValueError:
            return None
        return grid["numbers"], grid["texts"]

    def _by_cell(self, block: str, first_line: int, request: Request) -> Rows:
        lines, numbers, texts = [], [], []
        needed = max(request.numbers + request.texts, default=0) + 1
        last_line = first_line + block.count("\n")
        for line, cells in self._records(block, first_line):
            start = cells[0].lstrip()
            if start.startswith(_FENCE) or (start.startswith(_COMMENTS) and not _is_data(cells, request)):
                continue
            if request.header and [cell.strip() for cell in cells] == request.header:
                continue
            if len(cells) < needed and not request.ragged:
                raise self.error(line, f"{len(cells)} cells where {needed} are expected: complete the row")
            if len(cells) < needed and line == last_line:
                log.warning("%s: the last line is cut short, and was left out", self.path)
                continue
            if request.width is not None and any(cell.strip() for cell in cells[request.width :]):
                raise self.error(
                    line,
                    f"{len(cells)} cells where {request.width} are expected: if numbers have decimal commas, "
                    "save with decimal points or with semicolons between cells",
                )
            cells += [""] * (needed - len(cells))
            lines.append(line)
            numbers.append([self._number(cells[i], i, line, request) for i in request.numbers])
            texts.append([unguard_text(cells[i].strip()) for i in request.texts])
            if any(len(text) > MAX_TEXT for text in texts[-1]):
                raise self.error(
                    line, f"a name is over {MAX_TEXT} characters: shorten it, or close its quotes"
                )
        return Rows(
            np.array(lines, dtype=np.int64),
            np.array(numbers, dtype=float).reshape(len(lines), len(request.numbers)),
            np.array(texts, dtype=str).reshape(len(lines), len(request.texts)),
        )

    def _records(self, block: str, line: int) -> Iterator[Row]:
        quoted = '"' in block
        try:
            for cells in _reader(io.StringIO(block), self.separator):
                breaks = sum(cell.count("\n") for cell in cells) if quoted else 0
                if breaks > HEAD_ROWS or (breaks and cells[-1].endswith("\n")):
                    raise self.error(line, "a quote is never closed: close or remove it")
                if any(cell.strip() for cell in cells):
                    yield Row(line, cells)
                line += 1 + breaks
        except csv.Error:
            raise self.error(line, "a quote is never closed, or a cell is huge: correct it") from None

    def _number(self, cell: str, column: int, line: int, request: Request) -> float:
        if request.decimal_mark == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        try:
            return parse_number(cell, request.decimal_mark)
        except ValueError as problem:
            name = (request.header[column] if column < len(request.header) else "") or column + 1
            raise self.error(line, f"{cell.strip()[:40]!r} in column {name} {problem}") from None


def _is_data(cells: list[str], request: Request) -> bool:
    """Whether a row that starts like a comment is one of the table's own, such as the image #1.jpg."""
    if re.fullmatch(r"#[A-Z/0]+[!?]?", cells[0].strip()) and len(cells) > 1:  # A spreadsheet's #VALUE!
        return 0 in request.numbers + request.texts
    return 0 in request.texts and len(cells) == len(request.header)
