import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

from bbtrain.reports.sweep_folder import JobRecord, write_record

ROOT = Path(__file__).resolve().parents[2]


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {str(path.relative_to(folder)) for path in paths}


def test_the_wheel_holds_every_file_and_runs_outside_the_checkout(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    zipfile.ZipFile(wheel).extractall(site)
    configs = {f"configs/{name}" for name in files_in(ROOT / "configs")}
    assert files_in(site / "bbtrain") == files_in(ROOT / "bbtrain") | configs

    write_record(tmp_path / "sweep", JobRecord("job", "train", {}, ""))
    code = (
        "from bbtrain.commands import main; from bbtrain.commands.request import CONFIGS\n"
        "print(CONFIGS); main.run_command(['summarise', 'sweep=sweep', 'out=out'])"
    )
    environment = {**os.environ, "PYTHONPATH": str(site)}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout.startswith(str(site)), done.stderr
    assert (tmp_path / "out/report.html").is_file()
