"""`--multirun` through `hydra.main`, so that Hydra's sweepers and launchers work. Jobs are checked first."""

import hashlib
import itertools
import logging
import math
import os
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict

from bbtrain.commands.closing import announce
from bbtrain.commands.config import Composer, job_config, own_hydra, resolved, settings_from
from bbtrain.commands.dispatch import guard_out, input_paths, verb_module
from bbtrain.commands.jobs import Job
from bbtrain.commands.overrides import escaped, hydra_text
from bbtrain.formats.staging import record_verb
from bbtrain.reports.sweep_folder import JobRecord, job_log, read_metrics, read_records, write_record
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.output import claimed_folder
from bbtrain.settings.verbs import KEY_ALIASES

MAX_JOBS = 1000
_MAX_NAME_LENGTH = 60
# Hydra writes no logs or copies of the config: every job has its own under jobs/.
_QUIET = ["hydra/hydra_logging=none", "hydra/job_logging=none", "hydra.output_subdir=null"]


@dataclass
class Sweep:
    """What the launcher calls for each job, perhaps in another process or on another machine."""

    verb: str
    out: Path
    swept: list[str]
    typed: dict[str, str]  # The user's files, by the names under which Hydra knows them.
    threads: int | None = None
    echo: bool = False
    worst: float = math.inf  # The objective of a job that failed.
    pending: list[str] = field(default_factory=list)

    def plan(self, config: DictConfig, records: dict[str, JobRecord]) -> Job:
        """The job of a config. It is done if the same job was, and its inputs have not changed since."""
        keys = {}
        for override in OverridesParser.create().parse_overrides(list(config.hydra.overrides.task)):
            text = str(override.value())
            keys[override.key_or_group] = self.typed.get(text, text).removeprefix(f"{self.verb}/")
        keys.pop("out", None)
        name = self._name(keys, records)
        with open_dict(config):
            config.out = escaped(str(self.out / name))
        values = resolved(self.verb, config)
        dates = [
            path.stat().st_mtime_ns for _, path in input_paths(self.verb, settings_from(self.verb, config))
        ]
        # Without the folder's path, so that a sweep can be moved.
        content = ascii((values, dates)).replace(ascii(str(self.out))[1:-1], "")
        fingerprint = hashlib.sha256(content.encode()).hexdigest()[:16]
        earlier = records.get(name)
        is_done = earlier and earlier.status == "done" and earlier.fingerprint == fingerprint
        if not (is_done and (self.out / name).is_dir()):
            records[name] = JobRecord(name, self.verb, keys, fingerprint)
        return Job(self.out, records[name], values)

    def run(self, config: DictConfig) -> float:
        """Run a job, and return its objective for the sweeper."""
        with open_dict(config):
            config.hydra = HydraConfig.get()
        job = self.plan(config, read_records(self.out))
        name = job.record.name
        if job.record.status != "done":
            place = f" {self.pending.index(name) + 1} of {len(self.pending)}" if name in self.pending else ""
            print(f"Job{place}: {name}", file=sys.stderr)
            job.run(self.echo, self.threads)
        return self.objective(read_records(self.out).get(name, job.record), job.config.get("objective"))

    def objective(self, record: JobRecord, metric: str | None) -> float:
        metrics = read_metrics(self.out / record.name) if metric and record.status == "done" else {}
        if metrics and metric not in metrics:
            raise InputError(f"objective={metric} is not in metrics.json, which has {', '.join(metrics)}.")
        return metrics[metric] if metric and math.isfinite(metrics.get(metric, math.nan)) else self.worst

    def _name(self, keys: dict[str, str], records: dict[str, JobRecord]) -> str:
        """The name that a job with these keys already has, or a free one that shows the swept values."""
        for record in records.values():
            if _comparable(record.keys) == _comparable(keys):
                return record.name
        parts = [f"{name}-{Path(keys[name]).name.removesuffix('.yaml')}" for name in self.swept]
        stem = re.sub(r"[^\w.-]+", "_", "_".join(parts))[:_MAX_NAME_LENGTH].strip("_.") or "job"
        taken = {name.lower() for name in records}
        names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        return next(name for name in names if name.lower() not in taken)


def _comparable(keys: dict[str, str]) -> dict[str, str]:
    """The same for the spellings of one value, such as 1 and 1.0, or [a,b] and ['a', 'b']."""
    spelled = {name: re.sub(r"(?<=[\[,]) ?'|'(?=[\],])|\.0$", "", text) for name, text in keys.items()}
    return {
        KEY_ALIASES.get(name, name): text.lower() if text in ("True", "False") else text
        for name, text in spelled.items()
    }


def run_hydra(composer: Composer, flags: dict[str, str]) -> None:
    """Run a sweep, or print what `--cfg` or `--info` asks for."""
    shown = {flag: flags[flag] for flag in ("--cfg", "--info", "--package", "--resolve") if flag in flags}
    if shown and "--multirun" not in flags:
        return _hydra_main(
            composer, [word for pair in shown.items() for word in pair if word], lambda config: None
        )
    configs, swept, is_grid = _job_configs(composer)
    if shown:
        jobs = map(job_config, configs)
        return print(
            "---\n".join(OmegaConf.to_yaml(job, resolve="--resolve" in flags) for job in jobs), end=""
        )
    verb, launcher = composer.verb, configs[0].hydra.launcher
    settings = [settings_from(verb, config) for config in configs]
    for each in settings:
        getattr(verb_module(verb), "check", id)(each)
    if not settings[0].out or len({each.out for each in settings}) > 1:
        raise InputError("A sweep needs one out=, the folder that will hold all of its jobs.")
    if not is_grid and not getattr(settings[0], "objective", None):
        raise InputError(
            "This sweeper needs objective=, a metric to lower. train, finetune and eval take it."
        )
    out, kind = Path(settings[0].out), f"{verb} --multirun"
    if "submitit_folder" in launcher and any(mark in str(out.absolute()) for mark in ("${", "%")):
        raise InputError(f"Submitit cannot write to {out.absolute()}. Choose an out= without % or ${{.")
    guard_out(out, kind, [entry for each in settings for entry in input_paths(verb, each)])

    sweep = Sweep(verb, out.absolute(), swept, {name: typed for (_, typed), name in composer.stored.items()})
    sweep.worst *= -1 if "maximize" in str(configs[0].hydra.sweeper.get("direction")) else 1
    sweep.echo = launcher._target_.endswith("BasicLauncher")
    if launcher._target_.endswith("LocalLauncher"):  # Joblib and Slurm share out the cores themselves.
        sweep.threads = launcher.cpus_per_task or max((os.cpu_count() or 1) // len(configs), 1)
    with claimed_folder(out, keep=True):
        record_verb(out, kind)
        records = read_records(out)
        planned = [sweep.plan(config, records).record for config in configs] if is_grid else []
        sweep.pending = [record.name for record in planned if record.status != "done"]
        if done := len(planned) - len(sweep.pending):
            print(f"{done} of {len(planned)} jobs are already done.", file=sys.stderr)
        for name in sweep.pending:
            write_record(out, records[name])
        if sweep.pending or not is_grid:
            _launch(composer, sweep)
    records = read_records(out)
    _conclude(out, [records[record.name] for record in planned] or list(records.values()))
    if not is_grid:
        print(f"The sweeper's results are in {out / 'jobs'}.")


def _job_configs(composer: Composer) -> tuple[list[DictConfig], list[str], bool]:
    """Every job of a grid, or for a search each value or end of an interval once; and the swept keys."""
    axes = _axes(composer, composer.overrides)
    sweeper = composer.config([values[0] for values in axes.values()]).hydra.sweeper
    axes = _axes(composer, [f"{name}={text}" for name, text in (sweeper.get("params") or {}).items()]) | axes
    is_grid, first = sweeper._target_.endswith("BasicSweeper"), [values[0] for values in axes.values()]
    if is_grid and math.prod(map(len, axes.values())) > MAX_JOBS:
        raise InputError(f"This sweep has more than {MAX_JOBS} jobs. Split it.")
    ends = [[*first[:k], v, *first[k + 1 :]] for k, values in enumerate(axes.values()) for v in values[1:]]
    rows = map(list, itertools.product(*axes.values())) if is_grid else [first, *ends]
    return list(map(composer.config, rows)), [name for name in axes if len(axes[name]) > 1], is_grid


def _axes(composer: Composer, overrides: list[str]) -> dict[str, list[str]]:
    """By key, the single overrides that each override stands for."""
    axes = {}
    with composer.hydra():
        parser = OverridesParser.create(GlobalHydra.instance().config_loader())
        for line in overrides:
            try:
                override: Any = parser.parse_overrides([line])[0]
            except HydraException:
                raise InputError(f"Cannot read {line}. Write a,b or range(0,5) or glob(*), say.") from None
            if override.is_interval_sweep():
                values = [override.value().start, override.value().end]
            elif override.is_sweep_override():
                values = list(itertools.islice(override.sweep_string_iterator(), MAX_JOBS + 1))
            else:
                axes[override.key_or_group] = [line]
                continue
            if not values:
                raise InputError(f"{line} gives no values.")
            axes[override.key_or_group] = [f"{override.get_key_element()}={value}" for value in values]
    return axes


def _launch(composer: Composer, sweep: Sweep) -> None:
    folder = [f"hydra.sweep.dir={hydra_text(str(sweep.out / 'jobs'))}", "hydra.sweep.subdir=."]
    if not sweep.echo:
        print(f"Launching the jobs. Their logs are in {sweep.out / 'jobs'}.", file=sys.stderr)
    try:
        _hydra_main(composer, ["--multirun", *_QUIET, *folder], lambda config: sweep.run(config))
    except (InputError, OSError):
        raise
    except Exception as error:  # Submitit gives up at the first job that times out, but the others run on.
        gist = next(iter(str(error).strip().splitlines()), type(error).__name__)
        raise InputError(
            f"The launcher stopped: {gist} Jobs may run on; summarise shows their state."
        ) from error


def _hydra_main(composer: Composer, words: list[str], task: Callable[[DictConfig], Any]) -> None:
    """`hydra.main` reads `sys.argv`, sets up logging, and raises errors only if the environment says so."""
    with (
        own_hydra(),
        patch.object(sys, "argv", ["bbtrain", *words, *composer.overrides]),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        patch.multiple(logging.root, handlers=[], level=logging.root.level),
    ):
        hydra.main(str(composer.config_path), composer.config_name, version_base="1.3")(task)()


def _conclude(sweep: Path, records: list[JobRecord]) -> None:
    done = [sweep / record.name for record in records if record.status == "done"]
    for record in records:
        if record.status == "failed":
            print(f"{record.name} failed: {record.error} ({job_log(sweep, record.name)})", file=sys.stderr)
    if done:
        announce(done, "summarise", sweep=sweep, out=sweep / "summary")
    if failed := len(records) - len(done):
        raise InputError(f"{failed} of {len(records)} jobs did not finish. Repeat to retry them.")
