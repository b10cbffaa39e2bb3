"""One cell of a table: numbers as people spell them, and text that a spreadsheet must not run."""

import math
import re
import unicodedata

_BLANKS = frozenset({"", "-", "--", "na", "n/a", "#n/a", "nan", "-nan(ind)", "null", "none"})
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|[+-]?(nan|inf|infinity)", re.ASCII)
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<mark>[., '])\d{3}((?P=mark)\d{3})*(?P<fraction>[.,]\d+)?", re.ASCII
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def folded(name: str) -> str:
    """A name as it is compared: without regard to case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def bare(key: object) -> str:
    """A key without case or punctuation, so that Camera_Matrix and cameraMatrix are the same."""
    return "".join(filter(str.isalnum, folded(str(key))))


def parse_number(cell: str, decimal_mark: str = ".") -> float:
    """The cell's value, NaN if blank. The ValueError's text completes the sentence "'cell' ..."."""
    text = folded(cell).replace("\u2212", "-")
    if text in _BLANKS:
        return math.nan
    grouped = _GROUPED.fullmatch(text)
    if _PLAIN.fullmatch(text):
        if grouped and grouped["mark"] != decimal_mark:
            raise ValueError("may have a decimal mark or a thousands separator: save it without the latter")
        return float(text.replace(",", "."))
    if grouped and not (grouped["fraction"] or "").startswith(grouped["mark"]):
        return float(text.replace(grouped["mark"], "").replace(",", "."))
    raise ValueError("is not a number: correct it or leave the cell empty")


def is_number(cell: str) -> bool:
    text = folded(cell).replace("\u2212", "-")
    return bool(_PLAIN.fullmatch(text))


def decimal_mark_of(cells: list[str], usual: str) -> str:
    """The mark that these cells show to be the decimal one, since 1,234 alone could be either."""
    telling = "".join(cell for cell in cells if is_number(cell) and not _GROUPED.fullmatch(cell))
    if "," in telling or "." in telling:
        return "," if telling.count(",") > telling.count(".") else "."
    return usual if any(usual in cell for cell in cells) else "."


def guard_text(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would take for a formula."""
    return "'" + text if text.lstrip("'").startswith(_FORMULA_STARTS) else text


def unguard_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell.lstrip("'").startswith(_FORMULA_STARTS) else cell
