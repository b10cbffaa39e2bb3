"""`--multirun`: a job for each combination of values."""

import hashlib
import itertools
import math
import os
import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from bbtrain.commands.closing import announce
from bbtrain.commands.shell.catalogue import options
from bbtrain.commands.shell.compose import request_config, require_keys
from bbtrain.commands.shell.jobs import Job
from bbtrain.commands.shell.launcher import Launcher
from bbtrain.commands.shell.request import Request
from bbtrain.commands.shell.single import guard_out, input_paths
from bbtrain.commands.shell.values import split_values
from bbtrain.formats.staging import record_verb
from bbtrain.reports.sweep_folder import JobRecord, job_log, read_records, write_record
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.output import claimed_folder

MAX_JOBS = 1000
_MAX_NAME_LENGTH = 60


def run_sweep(request: Request) -> None:
    """Check every job's config, then run those that an earlier sweep into the same folder has not done."""
    verb = str(request.verb)
    axes = {name: _swept_values(name, typed) for name, typed in request.keys.items()}
    if math.prod(map(len, axes.values())) > MAX_JOBS:
        raise InputError(f"This sweep has more than {MAX_JOBS} jobs. Split it.")
    requests = [
        replace(request, keys=dict(zip(axes, row, strict=True))) for row in itertools.product(*axes.values())
    ]
    configs = [request_config(single) for single in requests]
    if "--cfg" in request.flags:
        print("---\n".join(map(OmegaConf.to_yaml, configs)), end="")
        return
    for config in configs:
        require_keys(verb, config)
    if not configs[0].out:
        raise InputError("A sweep needs out=, the folder that will hold its jobs.")
    out = Path(configs[0].out)
    kind = f"{verb} --multirun"
    guard_out(out, kind, [entry for config in configs for entry in input_paths(config)])
    launcher = Launcher(request, out)

    swept = [name for name, values in axes.items() if len(values) > 1]
    with claimed_folder(out, keep=True):
        record_verb(out, kind)
        jobs = _plan(out.absolute(), requests, configs, swept)
        pending = [job for job in jobs if job.record.status != "done"]
        if len(pending) < len(jobs):
            print(f"{len(jobs) - len(pending)} of {len(jobs)} jobs are already done.", file=sys.stderr)
        for job in pending:
            write_record(out, job.record)
        launcher.launch(pending)
    records = read_records(out)
    _conclude(out, [records[job.record.name] for job in jobs])


def _swept_values(name: str, typed: str) -> list[str]:
    if name == "out":
        return [typed]
    call = re.fullmatch(r"(range|choice|glob)\((.*)\)", typed)
    if call is None or os.path.lexists(typed):
        values = split_values(typed)
    elif call[1] == "choice":
        values = [value.strip() for value in split_values(call[2])]
    else:
        try:
            sweep: Any = OverridesParser.create().parse_override(f"key={typed}").value()
            found = sweep.range() if call[1] == "range" else sweep.filter(options(name))
        except (HydraException, ValueError):
            raise InputError(f"Cannot read {name}={typed}. Write range(0,5) or glob(*), say.") from None
        values = [str(value) for value in itertools.islice(found, MAX_JOBS + 1)]
    if not values:
        raise InputError(f"{name}={typed} gives no values.")
    return list(dict.fromkeys(values))


def _plan(sweep: Path, requests: list[Request], configs: list[DictConfig], swept: list[str]) -> list[Job]:
    records = read_records(sweep)
    jobs = []
    for request, config in zip(requests, configs, strict=True):
        keys = {name: typed for name, typed in request.keys.items() if name != "out"}
        name = _job_name(keys, swept, records)
        settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
        settings.pop("out")
        dates = [path.stat().st_mtime_ns for _, path in input_paths(config)]
        fingerprint = hashlib.sha256(ascii((settings, dates)).encode()).hexdigest()[:16]
        earlier = records.get(name)
        is_done = earlier and earlier.status == "done" and earlier.fingerprint == fingerprint
        if not (is_done and (sweep / name).is_dir()):
            records[name] = JobRecord(name, str(request.verb), keys, fingerprint)
        words = replace(request, keys={**keys, "out": str(sweep / name)}).words()
        jobs.append(Job(sweep, records[name], words, settings))
    return jobs


def _job_name(keys: dict[str, str], swept: list[str], records: dict[str, JobRecord]) -> str:
    """The name that a job with these keys already has, or a free one that shows the swept values."""
    for record in records.values():
        if record.keys == keys:
            return record.name
    parts = [f"{name}-{Path(keys[name]).name.removesuffix('.yaml')}" for name in swept]
    stem = re.sub(r"[^\w.-]+", "_", "_".join(parts))[:_MAX_NAME_LENGTH].strip("_.") or "job"
    taken = {name.lower() for name in records}
    names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
    return next(name for name in names if name.lower() not in taken)


def _conclude(sweep: Path, records: list[JobRecord]) -> None:
    done = [sweep / record.name for record in records if record.status == "done"]
    for record in records:
        if record.status == "failed":
            print(f"{record.name} failed: {record.error} ({job_log(sweep, record.name)})", file=sys.stderr)
    if done:
        announce(done, "summarise", sweep=sweep, out=sweep / "summary")
    if len(done) < len(records):
        raise InputError(
            f"{len(records) - len(done)} of {len(records)} jobs did not finish. Repeat to retry them."
        )
