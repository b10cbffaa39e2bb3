"""The one error that users are meant to see."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from pathlib import Path

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class InputError(Exception):
    """Something that the user gave cannot be used. The text is one line: the file, the cause, the remedy."""


def check_range(key: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{key}={value} is not possible; give a number from {low:g} to {high:g}.")


def system_problem(error: OSError) -> str:
    """One line for what the system refused."""
    line = f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror or error}."
    return f"{line} Free some space, or choose another out=." if error.errno in DISK_FULL else line


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """A failed write, unlike a failed open, does not say which file it was."""
    try:
        yield
    except OSError as error:
        error.filename = error.filename or str(path)
        raise
