"""The `bbtrain` command. Slow imports wait until a verb runs, so that help and typos answer at once."""

import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from bbtrain.commands.help import overview, verb_help
from bbtrain.commands.request import Request, parse_request
from bbtrain.runtime.errors import DISK_FULL, InputError, system_problem

_INTERRUPTED = 128 + signal.SIGINT
_BROKEN_PIPE = 141


def main() -> None:
    """`sys.argv` stays whole, because Lightning's ddp runs it again for each further process."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Clean up as after Ctrl-C.
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    code = run_command(sys.argv[1:])
    if code == _BROKEN_PIPE:  # Python would complain when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(code)


def run_command(words: list[str]) -> int:
    """Run a command line, less the program's name, and return its exit code. Only bugs raise."""
    try:
        with _messages_on_stderr():
            _dispatch(parse_request(words))
        sys.stdout.flush()
    except InputError as error:
        return _fail(_one_line(error))
    except BrokenPipeError:
        return _BROKEN_PIPE
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if message := _lack_of_resources(error):
            return _fail(message)
        raise
    return 0


def _dispatch(request: Request) -> None:
    if "--version" in request.flags:
        from importlib.metadata import version

        print(f"bbtrain {version('bbtrain')}")
    elif not request.verb:
        print(overview())
    elif "--help" in request.flags:
        print(verb_help(request.verb, request.keys))
    else:
        from bbtrain.commands.dispatch import run_request

        run_request(request)


def _fail(message: str) -> int:
    print(f"error: {message}", file=sys.stderr)
    return 1


def _one_line(error: InputError) -> str:
    text = str(error)
    if "Original Traceback" in text:  # Torch wraps what a loader's worker raises.
        text = text.rpartition("InputError: ")[2]
    return " ".join(text.strip().splitlines())


def _lack_of_resources(error: BaseException) -> str | None:
    """One line for what the machine refused, also where a library has wrapped it in an error of its own."""
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return "Out of memory. Use a smaller batch or image size."
    if isinstance(error, ImportError) and "libGL" in str(error):
        return "OpenCV needs libGL. On Debian or Ubuntu: sudo apt-get install libgl1 libglib2.0-0"
    if isinstance(error, OSError):
        return system_problem(error)
    cause = error.__cause__ or error.__context__
    if isinstance(cause, OSError) and cause.errno in DISK_FULL:
        return _lack_of_resources(cause)
    return None


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


@contextmanager
def _messages_on_stderr() -> Iterator[None]:
    logger = logging.getLogger("bbtrain")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
