"""A Weights & Biases run that stays on this machine unless the user asks otherwise."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.output import is_lead_process

MODES = ("offline", "online", "disabled")


@contextmanager
def wandb_run(
    out: Path,
    config: dict[str, Any],
    name: str,
    group: str | None = None,
    mode: str = "offline",
    project: str = "bbtrain",
) -> Iterator[Any]:
    """Yield a run whose files lie in `out`/wandb. It is marked failed if the block raises.

    In distributed training only the first process records; the others get a disabled run.
    """
    if mode not in MODES:
        raise InputError(f"wandb has no mode '{mode}'. Choose from {', '.join(MODES)}.")
    folder = Path(out).resolve()
    with _environment(_private_settings(folder / "wandb", mode)):
        import wandb  # It reads the environment on import.

        settings = wandb.Settings(silent=mode != "online", console="off", symlink=False, disable_git=True)
        try:
            run = wandb.init(
                dir=folder,
                config=config,
                name=name,
                group=group,
                project=project,
                mode=cast(Any, mode) if is_lead_process() else "disabled",
                reinit="create_new",
                settings=settings,
            )
        except wandb.Error as error:
            raise InputError(f"wandb could not start in mode '{mode}': {error}") from error
        exit_code = 1
        try:
            yield run
            exit_code = 0
        finally:
            run.finish(exit_code=exit_code)
            wandb.teardown()  # Its service would go on writing a log into the finished output.


def _private_settings(folder: Path, mode: str) -> dict[str, str]:
    """No crash reports, and nothing in the home folder but the login of someone who goes online."""
    settings = {
        "WANDB_MODE": mode,
        "WANDB_ERROR_REPORTING": "false",
        "WANDB_DIR": str(folder.parent),
        "WANDB_CACHE_DIR": str(folder / "cache"),
        "WANDB_DATA_DIR": str(folder / "cache"),
    }
    return settings if mode == "online" else {**settings, "WANDB_CONFIG_DIR": str(folder / "cache")}


@contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
    earlier = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            os.environ.pop(name, None)
        os.environ.update(earlier)
