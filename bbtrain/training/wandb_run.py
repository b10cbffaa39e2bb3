"""wandb's settings for one run. It stays on this machine unless the user asks otherwise."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from bbtrain.runtime.errors import InputError

MODES = ("offline", "online", "disabled")


@contextmanager
def wandb_session(out: Path, name: str, **chosen: str | None) -> Iterator[None]:
    """Steer the wandb run that the block starts, and finish it: as failed if the block raises.

    `chosen` are wandb's settings, such as `mode` and `run_id`. They beat the environment's.
    """
    folder = Path(out).resolve()
    defaults = {
        "MODE": "online" if "WANDB_SWEEP_ID" in os.environ else "offline",  # An agent is online already.
        "PROJECT": "bbtrain",
        "NAME": name,
        "DIR": str(folder),
        "CACHE_DIR": str(folder / "wandb/cache"),
        "DATA_DIR": str(folder / "wandb/cache"),
        "CONSOLE": "off",
        "DISABLE_GIT": "true",
        "ERROR_REPORTING": "false",
    }
    settings = {f"WANDB_{key}": value for key, value in defaults.items()} | dict(os.environ)
    settings |= {f"WANDB_{key.upper()}": value for key, value in chosen.items() if value}
    if (mode := settings["WANDB_MODE"]) not in (*MODES, "dryrun", "shared"):
        raise InputError(f"wandb has no mode '{mode}'. Choose from {', '.join(MODES)}.")
    if mode != "online":  # Then the home folder, with its login, is not needed.
        settings = {"WANDB_CONFIG_DIR": settings["WANDB_CACHE_DIR"], "WANDB_SILENT": "true"} | settings
    exit_code, callers_run = 1, getattr(sys.modules.get("wandb"), "run", None)
    with patch.dict(os.environ, settings):
        try:
            yield
            exit_code = 0
        except Exception as error:
            if isinstance(error, getattr(sys.modules.get("wandb"), "Error", ())):
                raise InputError(f"wandb failed in mode '{mode}': {error}") from error
            raise
        finally:
            if callers_run is None and (wandb := sys.modules.get("wandb")):
                wandb.finish(exit_code=exit_code)
                wandb.teardown()  # Its service would go on writing a log into the finished output.
