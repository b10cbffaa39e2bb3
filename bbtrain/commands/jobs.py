"""One job of a sweep. It is a command of its own, which DDP can repeat and whose crash spares the others."""

import codecs
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from bbtrain.commands.overrides import escaped
from bbtrain.reports.sweep_folder import JobRecord, job_log, read_metrics, write_record
from bbtrain.runtime.io.output import atomic_file, is_lead_process
from bbtrain.training.wandb_run import wandb_session

_LOGGED_BY_THE_SWEEP = {"estimate", "eval"}  # Verbs that train keep a wandb run of their own.
_GRACE_SECONDS = 20


class _JobFailed(Exception):
    pass


@dataclass(frozen=True)
class Job:
    sweep: Path
    record: JobRecord
    config: dict[str, Any]  # Resolved, with the job's own out.

    def run(self, echo: bool, threads: int | None = None) -> None:
        """Run the command and record how it ended. With `echo`, its output is shown as well as logged."""
        started = time.monotonic()
        self._mark(status="running")
        try:
            if self.record.verb in _LOGGED_BY_THE_SWEEP:
                folder = job_log(self.sweep, self.record.name).parent
                with wandb_session(folder, self.record.name, run_group=self.sweep.name):
                    import wandb

                    run = wandb.init(config=self.config)
                    self._run_command(echo, threads)
                    self._log_results(run)
            else:
                self._run_command(echo, threads)
        except _JobFailed as failure:
            self._mark(status="failed", error=str(failure), seconds=time.monotonic() - started)
        except BaseException:
            self._mark(status="failed", error="stopped before its end")
            raise
        else:
            self._mark(status="done", seconds=time.monotonic() - started)

    def _mark(self, **changes: Any) -> None:
        if is_lead_process():
            write_record(self.sweep, replace(self.record, **changes))

    def _run_command(self, echo: bool, threads: int | None) -> None:
        environment = {"WANDB_RUN_GROUP": self.sweep.name, **os.environ, "PYTHONUNBUFFERED": "1"}
        if threads:
            environment.setdefault("OMP_NUM_THREADS", str(threads))
        config = job_log(self.sweep, self.record.name).with_suffix(".yaml")
        with atomic_file(config) as partial:
            OmegaConf.save(escaped(self.config), partial)
        command = [sys.executable, "-P", "-m", "bbtrain", self.record.verb]
        command += ["--config-path", str(config.parent), "--config-name", config.name]
        decoder = codecs.getincrementaldecoder("utf-8")("replace")
        tail = ""
        log_path = job_log(self.sweep, self.record.name) if is_lead_process() else Path(os.devnull)
        with (
            log_path.open("ab", buffering=0) as log,
            subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, env=environment
            ) as job,
        ):
            assert job.stdout is not None
            try:
                while chunk := os.read(job.stdout.fileno(), 65536):
                    log.write(chunk)
                    text = decoder.decode(chunk)
                    tail = (tail + text)[-2000:]
                    if echo:
                        print(text, end="", file=sys.stderr, flush=True)
            except BaseException:
                _stop(job)
                raise
        if job.returncode < 0:
            raise _JobFailed(f"killed by signal {-job.returncode} ({signal.strsignal(-job.returncode)})")
        if job.returncode:
            last_words = tail.strip().splitlines() or [f"exit code {job.returncode}"]
            raise _JobFailed(last_words[-1].removeprefix("error: "))

    def _log_results(self, run: Any) -> None:
        import wandb

        out = self.sweep / self.record.name
        pages = {
            page.stem: wandb.Html(page.read_text(encoding="utf-8"), inject=False)
            for page in out.glob("*.html")
        }
        pictures = {picture.stem: wandb.Image(str(picture)) for picture in out.glob("*.png")}
        run.log({**read_metrics(out), **pages, **pictures})


def _stop(job: "subprocess.Popen[bytes]") -> None:
    """Let a job save its work, then end it."""
    with suppress(subprocess.TimeoutExpired):
        job.communicate(timeout=1)  # Ctrl-C has reached it too.
    job.terminate()
    with suppress(subprocess.TimeoutExpired):
        job.communicate(timeout=_GRACE_SECONDS)
    job.kill()
