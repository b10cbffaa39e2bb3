"""Write outputs so that neither a kill nor a careless out= loses anything.

Each output folder holds a manifest of the files that bbtrain put there. Only those are ever replaced.
"""

import json
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from ..errors import InputError, naming

MANIFEST = ".bbtrain"
SCRATCH = ".bbtrain-"  # In the name of every lock, half-written file and staging folder.
_LITTER = {"__pycache__", ".DS_Store", "Thumbs.db"}
_WRITTEN_LATER = "wandb/"  # Its background process and `wandb sync` write there after the command has ended.
_EDITABLE = {".csv", ".yaml", ".txt", ".py", ".json"}  # Files that people correct by hand get a checksum.


@dataclass
class Manifest:
    files: dict[str, int | None] = field(default_factory=dict)  # Relative path to checksum.
    spared: list[str] = field(default_factory=list)  # Files of unknown origin, which are never removed.
    complete: bool = True
    verb: str | None = None

    @staticmethod
    def read(folder: Path) -> "Manifest | None":
        try:
            stored = json.loads((Path(folder) / MANIFEST).read_bytes())
            return Manifest(dict(stored["files"]), list(stored["spared"]), stored["complete"], stored["verb"])
        except (OSError, ValueError, TypeError, KeyError):
            return None

    def write(self, folder: Path) -> None:
        with atomic_file(Path(folder) / MANIFEST) as partial:
            partial.write_text(json.dumps(asdict(self)))


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which becomes `path` if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{SCRATCH}{os.getpid()}-{path.name}")
    try:
        with naming(path):
            yield partial
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def claimed_folder(out: Path, keep: bool = False) -> Iterator[Path]:
    """Yield `out` to be written in place, emptied of an earlier output unless `keep` is set.

    After a kill nobody knows who wrote the newest files, so they may be rewritten but are never removed.
    """
    out = Path(out)
    refuse_non_folder(out)
    if not is_lead_process():
        out.mkdir(parents=True, exist_ok=True)
        yield out
        return
    earlier = Manifest.read(out)
    if earlier is None or (earlier.complete and not keep):
        refuse_others_files(out, tolerate_spared=True)
    with locked(out, out):
        ours = earlier.files if earlier else {}
        if not keep:
            remove(out, list(ours))
            ours = {}
        spared = {name: (out / name).lstat().st_mtime_ns for name in files_in(out) if name not in ours}
        verb = earlier.verb if earlier and keep else None
        Manifest(ours, list(spared), complete=False, verb=verb).write(out)
        try:
            yield out
        finally:
            with suppress(OSError):  # On a full disk the output stays marked as interrupted.
                times = {name: (out / name).lstat().st_mtime_ns for name in files_in(out)}
                written = [name for name, time in times.items() if spared.get(name) != time]
                untouched = sorted(set(times) - set(written))
                Manifest(checksums(out, written), untouched, verb=verb).write(out)


def is_lead_process() -> bool:
    """False in the extra processes of distributed training, which must leave the output to the first."""
    ranks = ["RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"]
    return all(os.environ.get(name, "0") == "0" for name in ranks)


def refuse_non_folder(out: Path) -> None:
    for path in (Path(out), *Path(out).parents):
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, and out= must be a folder. Choose another out=.")


def refuse_others_files(out: Path, tolerate_spared: bool = False) -> None:
    out = Path(out)
    manifest = Manifest.read(out) or Manifest()
    spared = set(manifest.spared if tolerate_spared else ())
    for name in files_in(out):
        if name in spared or (tolerate_spared and name.startswith(_WRITTEN_LATER)):
            continue
        if name not in manifest.files:
            problem = "which is not part of an earlier output"
        elif manifest.files[name] not in (None, _checksum(out / name)):
            problem = "which was edited after bbtrain wrote it"
        else:
            continue
        raise InputError(f"{out} holds {name}, {problem}. Choose another out=, or move that file away.")


def files_in(folder: Path, prefix: str = "") -> Iterator[str]:
    """Relative paths of all files and links. Links are not followed."""
    if not folder.is_dir():
        return
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if entry.name in _LITTER or SCRATCH in entry.name or prefix + entry.name == MANIFEST:
            continue
        if entry.is_dir(follow_symlinks=False):
            yield from files_in(Path(entry.path), f"{prefix}{entry.name}/")
        else:
            yield prefix + entry.name


def checksums(folder: Path, names: list[str]) -> dict[str, int | None]:
    return {name: _checksum(folder / name) for name in names}


def _checksum(path: Path) -> int | None:
    return zlib.crc32(path.read_bytes()) if path.suffix in _EDITABLE and not path.is_symlink() else None


def remove(folder: Path, names: list[str]) -> None:
    """Remove the named files and the folders that they leave empty."""
    present = set(files_in(folder)).intersection(names)  # A manifest cannot reach outside its folder.
    for name in present:
        (folder / name).unlink()
    for parent in sorted({parent for name in present for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (folder / parent).rmdir()


@contextmanager
def locked(folder: Path, out: Path) -> Iterator[None]:
    """Keep a second command out. The system drops the lock when its process dies."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{SCRATCH}lock"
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
