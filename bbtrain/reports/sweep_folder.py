"""A sweep on disk: a folder per job, and under jobs/ a record and a log of each."""

import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bbtrain.formats.own_tables import read_tracks
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.output import atomic_file

MAX_METRICS_BYTES = 50_000_000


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


def read_metrics(folder: Path) -> dict[str, float]:
    """The numbers in a job's metrics.json, under dotted names. Lists and text are left out; null is NaN.

    A job that wrote tracks and had no truth to score them by gives a few figures of those instead.
    """
    path = folder / "metrics.json"
    if not path.is_file():
        return _track_figures(folder / "tracks.csv") if (folder / "tracks.csv").is_file() else {}
    if path.stat().st_size > MAX_METRICS_BYTES:
        raise InputError(f"{path} is larger than {MAX_METRICS_BYTES // 10**6} MB, the limit for metrics.")
    try:
        return dict(_numbers(json.loads(path.read_bytes())))
    except (ValueError, OverflowError, RecursionError):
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


def _numbers(node: Any, name: str = "") -> Iterator[tuple[str, float]]:
    if isinstance(node, dict):
        for key, value in node.items():
            yield from _numbers(value, f"{name}.{key}" if name else key)
    elif name not in ("", "version", "seed") and (node is None or type(node) in (int, float)):
        yield name, math.nan if node is None else float(node)
