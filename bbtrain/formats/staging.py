"""Outputs that appear whole or not at all, and the note of which verb wrote each."""

import ctypes
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bbtrain.runtime.io import output
from bbtrain.runtime.io.output import MANIFEST, SCRATCH, Manifest, files_in, is_lead_process


@contextmanager
def staged_folder(out: Path) -> Iterator[Path]:
    """Yield an empty folder, whose content replaces an earlier output in `out` if the block succeeds."""
    target = Path(out).resolve()
    output.refuse_non_folder(out)
    movable = _is_movable(target)
    work = target.with_name(f".{target.name}{SCRATCH}staging") if movable else target / f"{SCRATCH}staging"
    with output.locked(work, out):
        try:
            _move_in(work, target)  # Completes a replacement that was killed half way.
            output.refuse_others_files(out)
            staging = work / "new"
            shutil.rmtree(staging, ignore_errors=True)
            staging.mkdir()
            yield staging
            Manifest(output.checksums(staging, list(files_in(staging)))).write(staging)
            output.refuse_others_files(out)  # Some may have arrived in the meantime.
            if not (movable and _swap(staging, target)):
                staging.rename(work / "ready")
                _move_in(work, target)
        finally:
            if not (work / "ready").exists() and not (work / "moving").exists():
                shutil.rmtree(work, ignore_errors=True)


def verb_of(out: Path) -> str | None:
    """The verb that wrote a folder, if it was recorded."""
    manifest = Manifest.read(out)
    return manifest.verb if manifest else None


def record_verb(out: Path, verb: str) -> None:
    """Note which verb wrote an output, so that another kind of output does not replace it by mistake."""
    if manifest := Manifest.read(out):
        manifest.verb = verb
        manifest.write(out)


@contextmanager
def signed(out: Path, verb: str) -> Iterator[None]:
    """Record the verb of whatever the block writes to `out`, even if it is cut short."""

    def written() -> int | None:
        return (out / MANIFEST).stat().st_mtime_ns if (out / MANIFEST).is_file() else None

    before = written()
    try:
        yield
    finally:
        with suppress(OSError):
            if is_lead_process() and written() != before and verb_of(out) is None:
                record_verb(out, verb)


def _is_movable(target: Path) -> bool:
    """Whether the folder can be replaced as a whole, from beside it."""
    if not target.exists():
        return True
    return os.access(target.parent, os.W_OK) and not os.path.ismount(target) and target != Path.cwd()


def _swap(staging: Path, target: Path) -> bool:
    """Put `staging` in the place of `target` in one step, where the system can."""
    if not target.exists():
        staging.rename(target)
        return True
    if sys.platform != "linux":
        return False
    from_cwd, exchange = -100, 2  # AT_FDCWD and RENAME_EXCHANGE.
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    shutil.copymode(target, staging)
    return rename is not None and rename(from_cwd, bytes(staging), from_cwd, bytes(target), exchange) == 0


def _move_in(work: Path, target: Path) -> None:
    """Replace the content of `target` by a finished output, in steps that can be repeated after a kill."""
    ready, moving = work / "ready", work / "moving"
    if ready.exists():
        target.mkdir(exist_ok=True)
        output.remove(target, list((Manifest.read(target) or Manifest()).files))
        ready.rename(moving)
    if moving.exists():
        for name in [MANIFEST, *files_in(moving)]:
            if os.path.lexists(moving / name):
                (target / name).parent.mkdir(parents=True, exist_ok=True)
                (moving / name).replace(target / name)
        for folder, _, _ in os.walk(moving):
            (target / Path(folder).relative_to(moving)).mkdir(exist_ok=True)
        shutil.rmtree(moving)
