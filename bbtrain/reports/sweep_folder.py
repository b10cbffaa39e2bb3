"""A sweep on disk: a folder per job, and under jobs/ a record and a log of each."""

import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bbtrain.formats.own_tables import read_tracks
from bbtrain.formats.staging import verb_of
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.output import atomic_file

RUN_FILE, METRICS_FILE = "run.json", "metrics.json"
MAX_METRICS_BYTES = 50_000_000
# What says nothing about how a run learned.
_NOT_SETTINGS = ("out", "logger", "wandb", "trainer.max_steps", "callbacks.checkpoint")


@dataclass(frozen=True)
class JobRecord:
    name: str  # Also the name of the job's output folder.
    verb: str
    keys: dict[str, str]  # As typed, without out.
    fingerprint: str  # Changes with the job's config and with the dates of its inputs.
    status: str = "waiting"  # Then running, then done or failed.
    error: str | None = None
    seconds: float | None = None


def job_log(sweep: Path, name: str) -> Path:
    return sweep / "jobs" / f"{name}.log"


def write_record(sweep: Path, record: JobRecord) -> None:
    with atomic_file(sweep / "jobs" / f"{record.name}.json") as partial:
        partial.write_text(json.dumps(asdict(record), indent=2))


def read_records(sweep: Path) -> dict[str, JobRecord]:
    records = {}
    for path in sorted((sweep / "jobs").glob("[!.]*.json")):
        try:
            stored = json.loads(path.read_bytes())
            keys = {name: str(value) for name, value in stored["keys"].items()}
            records[path.stem] = JobRecord(**{**stored, "name": path.stem, "keys": keys})
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise InputError(f"{path} is not a job's record. Remove it and repeat the sweep.") from None
    return records


def find_runs(folder: Path) -> list[tuple[Path, JobRecord]]:
    """The jobs of a sweep, or an ordinary run, or the runs in a folder."""
    if records := read_records(folder):
        return [(folder / name, record) for name, record in records.items()]
    for candidates in ([folder], sorted(folder.glob("*/"))):
        if runs := [
            each for each in candidates if (each / METRICS_FILE).is_file() or (each / RUN_FILE).is_file()
        ]:
            return [(run, _run_record(run)) for run in runs]
    raise InputError(f"{folder} is no sweep and holds no run. Give the out= of one, or a list of them.")


def _run_record(run: Path) -> JobRecord:
    """A run that trained is known by its config, and any other by its name."""
    keys = {"run": run.resolve().name}
    if (run / RUN_FILE).is_file():
        config = _leaves(_read_json(run / RUN_FILE).get("config"))
        keys = {name: str(value) for name, value in config if not name.startswith(_NOT_SETTINGS)}
    status = "done" if (run / METRICS_FILE).is_file() else "running"
    return JobRecord(str(run), verb_of(run) or "", keys, "", status)


def read_metrics(folder: Path) -> dict[str, float]:
    """The numbers in a job's metrics.json, under dotted names. Lists and text are left out; null is NaN.

    A job that wrote tracks and had no truth to score them by gives a few figures of those instead.
    """
    path = folder / METRICS_FILE
    if not path.is_file():
        return _track_figures(folder / "tracks.csv") if (folder / "tracks.csv").is_file() else {}
    return {
        name: math.nan if value is None else float(value)
        for name, value in _leaves(_read_json(path))
        if name not in ("version", "seed") and (value is None or type(value) in (int, float))
    }


def _read_json(path: Path) -> dict[str, Any]:
    if path.stat().st_size > MAX_METRICS_BYTES:
        raise InputError(f"{path} is larger than {MAX_METRICS_BYTES // 10**6} MB, the limit for metrics.")
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError, RecursionError):
        raise InputError(f"{path} is not valid JSON. Run that job again.") from None


def _track_figures(path: Path) -> dict[str, float]:
    tracks = read_tracks(path)
    last = list({track: row for row, track in enumerate(tracks.track)}.values())
    if not last:
        return {"tracks": 0}
    return {
        "tracks": len(last),
        "observable_share": float(tracks.observable.mean()),
        "median_final_length": float(np.median(tracks.sides[last, 0])),
        "median_final_depth": float(np.median(tracks.depth[last])),
        "median_final_depth_sigma": float(np.median(tracks.depth_sigma[last])),
    }


def _leaves(node: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(node, dict):
        for key, value in node.items():
            yield from _leaves(value, f"{name}.{key}" if name else key)
    else:
        yield name, node
