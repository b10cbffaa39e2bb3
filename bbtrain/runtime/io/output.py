"""Write outputs so that neither a kill nor a careless out= loses anything.

Each output folder holds a manifest of the files that bbtrain put there. Only those are ever replaced.
"""

import ctypes
import json
import os
import shutil
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from ..errors import InputError

MANIFEST = ".bbtrain"
_SCRATCH = ".bbtrain-"  # In the name of every lock, half-written file and staging folder.
_LITTER = {"__pycache__", ".DS_Store", "Thumbs.db"}
_EDITABLE = {".csv", ".yaml", ".txt", ".py", ".json"}  # Files that people correct by hand get a checksum.


@dataclass
class _Manifest:
    files: dict[str, int | None] = field(default_factory=dict)  # Relative path to checksum.
    spared: list[str] = field(default_factory=list)  # Of unknown origin: tolerated, never removed.
    complete: bool = True
    verb: str | None = None


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which becomes `path` if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{_SCRATCH}{os.getpid()}-{path.name}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def staged_folder(out: Path) -> Iterator[Path]:
    """Yield an empty folder, whose content replaces an earlier output in `out` if the block succeeds."""
    target = Path(out).resolve()
    _refuse_non_folder(out)
    movable = _is_movable(target)
    work = target.with_name(f".{target.name}{_SCRATCH}staging") if movable else target / f"{_SCRATCH}staging"
    with _locked(work, out):
        try:
            _move_in(work, target)  # Completes a replacement that was killed half way.
            _refuse_others_files(out)
            staging = work / "new"
            shutil.rmtree(staging, ignore_errors=True)
            staging.mkdir()
            yield staging
            _write_manifest(staging, _Manifest(_checksums(staging, list(_files_in(staging)))))
            _refuse_others_files(out)  # Some may have arrived in the meantime.
            if not (movable and _swap(staging, target)):
                staging.rename(work / "ready")
                _move_in(work, target)
        finally:
            if not (work / "ready").exists() and not (work / "moving").exists():
                shutil.rmtree(work, ignore_errors=True)


@contextmanager
def claimed_folder(out: Path, keep: bool = False) -> Iterator[Path]:
    """Yield `out` to be written in place, emptied of an earlier output unless `keep` is set.

    After a kill nobody knows who wrote the newest files, so they may be rewritten but are never removed.
    """
    out = Path(out)
    _refuse_non_folder(out)
    if not is_lead_process():
        out.mkdir(parents=True, exist_ok=True)
        yield out
        return
    earlier = _read_manifest(out)
    if earlier is None or (earlier.complete and not keep):
        _refuse_others_files(out, tolerate_spared=True)
    with _locked(out, out):
        ours = earlier.files if earlier else {}
        if not keep:
            _remove(out, list(ours))
            ours = {}
        spared = {name: (out / name).lstat().st_mtime_ns for name in _files_in(out) if name not in ours}
        verb = earlier.verb if earlier and keep else None
        _write_manifest(out, _Manifest(ours, list(spared), complete=False, verb=verb))
        try:
            yield out
        finally:
            with suppress(OSError):  # On a full disk the output stays marked as interrupted.
                times = {name: (out / name).lstat().st_mtime_ns for name in _files_in(out)}
                written = [name for name, time in times.items() if spared.get(name) != time]
                untouched = sorted(set(times) - set(written))
                _write_manifest(out, _Manifest(_checksums(out, written), untouched, verb=verb))


def is_lead_process() -> bool:
    """False in the extra processes of distributed training, which must leave the output to the first."""
    ranks = ["RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"]
    return all(os.environ.get(name, "0") == "0" for name in ranks)


def verb_of(out: Path) -> str | None:
    """The verb that wrote a folder, if it was recorded."""
    manifest = _read_manifest(out)
    return manifest.verb if manifest else None


def record_verb(out: Path, verb: str) -> None:
    """Note which verb wrote an output, so that another kind of output does not replace it by mistake."""
    if manifest := _read_manifest(out):
        manifest.verb = verb
        _write_manifest(out, manifest)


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


def _refuse_non_folder(out: Path) -> None:
    for path in (Path(out), *Path(out).parents):
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, and out= must be a folder. Choose another out=.")


def _refuse_others_files(out: Path, tolerate_spared: bool = False) -> None:
    out = Path(out)
    manifest = _read_manifest(out) or _Manifest()
    spared = set(manifest.spared if tolerate_spared else ())
    for name in _files_in(out):
        if name in spared:
            continue
        if name not in manifest.files:
            problem = "which is not part of an earlier output"
        elif manifest.files[name] not in (None, _checksum(out / name)):
            problem = "which was edited after bbtrain wrote it"
        else:
            continue
        raise InputError(f"{out} holds {name}, {problem}. Choose another out=, or move that file away.")


def _files_in(folder: Path, prefix: str = "") -> Iterator[str]:
    """Relative paths of all files and links. Links are not followed."""
    if not folder.is_dir():
        return
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if entry.name in _LITTER or _SCRATCH in entry.name or prefix + entry.name == MANIFEST:
            continue
        if entry.is_dir(follow_symlinks=False):
            yield from _files_in(Path(entry.path), f"{prefix}{entry.name}/")
        else:
            yield prefix + entry.name


def _checksums(folder: Path, names: list[str]) -> dict[str, int | None]:
    return {name: _checksum(folder / name) for name in names}


def _checksum(path: Path) -> int | None:
    if path.suffix not in _EDITABLE or path.is_symlink():
        return None
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
    return checksum


def _read_manifest(folder: Path) -> _Manifest | None:
    try:
        stored = json.loads((Path(folder) / MANIFEST).read_bytes())
        return _Manifest(dict(stored["files"]), list(stored["spared"]), stored["complete"], stored["verb"])
    except (OSError, ValueError, TypeError, KeyError):
        return None


def _write_manifest(folder: Path, manifest: _Manifest) -> None:
    with atomic_file(Path(folder) / MANIFEST) as partial:
        partial.write_text(json.dumps(asdict(manifest)))


def _remove(folder: Path, names: list[str]) -> None:
    """Remove the named files and the folders that they leave empty."""
    present = set(_files_in(folder)).intersection(names)  # A manifest cannot reach outside its folder.
    for name in present:
        (folder / name).unlink()
    for parent in sorted({parent for name in present for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (folder / parent).rmdir()


@contextmanager
def _locked(folder: Path, out: Path) -> Iterator[None]:
    """Keep a second command out. The system drops the lock when its process dies."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{_SCRATCH}lock"
    with path.open("w") as file:
        if sys.platform != "win32":
            try:
                os.lockf(file.fileno(), os.F_TLOCK, 0)
            except (BlockingIOError, PermissionError):
                raise InputError(f"Another command is writing {out}. Wait, or choose another out=.") from None
            except OSError:
                pass  # Some network file systems have no locks.
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()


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
        _remove(target, list((_read_manifest(target) or _Manifest()).files))
        ready.rename(moving)
    if moving.exists():
        for name in [MANIFEST, *_files_in(moving)]:
            if os.path.lexists(moving / name):
                (target / name).parent.mkdir(parents=True, exist_ok=True)
                (moving / name).replace(target / name)
        for folder, _, _ in os.walk(moving):
            (target / Path(folder).relative_to(moving)).mkdir(exist_ok=True)
        shutil.rmtree(moving)
