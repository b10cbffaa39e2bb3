"""Run a sweep's jobs one after another, or hand them to one of Hydra's launchers."""

import os
import sys
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from bbtrain.commands.shell.catalogue import CONFIGS, suggestion
from bbtrain.commands.shell.compose import escaped
from bbtrain.commands.shell.jobs import Job
from bbtrain.commands.shell.request import Request
from bbtrain.reports.sweep_folder import read_records
from bbtrain.runtime.errors import InputError


class Launcher:
    """Hydra sees only the number of each job, so users' values never pass through its grammar."""

    def __init__(self, request: Request, sweep: Path) -> None:
        self._sweep = sweep.absolute()
        self._search_path = Path(request.config_dir or CONFIGS).expanduser().absolute()
        self._config = self._compose(request) if request.launcher else None

    def launch(self, jobs: list[Job]) -> None:
        if self._config is None or self._config.hydra.launcher._target_.endswith("BasicLauncher"):
            for number, job in enumerate(jobs, 1):
                print(f"Job {number} of {len(jobs)}: {job.record.name}", file=sys.stderr)
                job.run(echo=True)
        elif jobs:
            print(f"Launching {len(jobs)} jobs. Their logs are in {self._sweep / 'jobs'}.", file=sys.stderr)
            self._launch_with_plugin(self._config, jobs)

    def _hydra(self) -> AbstractContextManager[Any]:
        return initialize_config_dir(str(self._search_path), job_name="bbtrain", version_base="1.3")

    def _compose(self, request: Request) -> DictConfig:
        quiet = ["hydra/hydra_logging=none", "hydra/job_logging=none", "hydra.output_subdir=null"]
        folder = QuotedString(escaped(str(self._sweep / "jobs")), Quote.single).with_quotes()
        overrides = [*quiet, f"hydra.sweep.dir={folder}", "hydra.sweep.subdir=.", *request.launcher]
        with self._hydra():
            known = GlobalHydra.instance().config_loader().get_group_options("hydra/launcher")
            for name, _, value in (word.partition("=") for word in request.launcher):
                if name == "hydra/launcher" and value not in known:
                    raise InputError(f"There is no launcher '{value}'. {suggestion(value, known)}")
            try:
                config = compose(None, overrides, return_hydra_config=True)
            except HydraException as error:
                reason = str(error).splitlines()[0]
                raise InputError(f"The launcher's settings are wrong: {reason}") from None
        settings = str(OmegaConf.to_container(config.hydra.launcher))
        if settings.count("_target_") != 1:
            raise InputError("A launcher's config names one _target_, the launcher itself.")
        if "${hydra.sweep.dir}" in settings and any(mark in str(self._sweep) for mark in ("${", "%")):
            raise InputError(f"Submitit cannot write to {self._sweep}. Choose an out= without % or ${{.")
        return config

    def _launch_with_plugin(self, config: DictConfig, jobs: list[Job]) -> None:
        task = partial(_run_numbered, jobs, _threads_per_job(config.hydra.launcher, len(jobs)))
        with self._hydra():
            context = HydraContext(GlobalHydra.instance().config_loader(), Callbacks())
            try:
                plugin = Plugins.instance().instantiate_launcher(context, task, config)
                results = plugin.launch([[f"+job={number}"] for number in range(len(jobs))], 0)
                for result in results:
                    _ = result.return_value  # Raises what kept a job from being run.
            except Exception as error:
                if all(status == "waiting" for status in self._statuses(jobs)):
                    raise InputError(f"The launcher could not start the jobs: {_gist(error)}") from error
                # Submitit gives up at the first job that times out, but the others run on.
                raise InputError(
                    f"The launcher lost a job: {_gist(error)} Any others run on; summarise shows their state."
                ) from error
            finally:
                HydraConfig.instance().cfg = None  # Lightning takes a set one as a sign of hydra.main.

    def _statuses(self, jobs: list[Job]) -> list[str]:
        records = read_records(self._sweep)
        return [records[job.record.name].status for job in jobs]


def _run_numbered(jobs: list[Job], threads: int | None, config: DictConfig) -> None:
    jobs[config.job].run(echo=False, threads=threads)


def _threads_per_job(launcher: DictConfig, job_count: int) -> int | None:
    """Jobs on one machine share its cores. Joblib and Slurm see to that themselves."""
    if not launcher._target_.endswith("LocalLauncher"):
        return None
    return launcher.cpus_per_task or max((os.cpu_count() or 1) // job_count, 1)


def _gist(error: Exception) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)
