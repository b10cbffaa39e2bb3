import pytest

from bbtrain.commands.main import run_command
from support.drive import TINY, write_drive


def _run(verb, **keys):
    assert run_command([verb, *(f"{key}={value}" for key, value in keys.items())]) == 0
    return keys["out"]


@pytest.fixture(scope="session")
def drives(tmp_path_factory):
    """A dataset of four drives past cars of different sizes."""
    folder = tmp_path_factory.mktemp("drives")
    for name, length in {"0000": 4.0, "0001": 2.5, "0002": 3.0, "0003": 5.0}.items():
        write_drive(folder / "kitti", name, length)
    splits = {"val": "[0002]", "test": "[0003]"}
    return _run("import", format="kitti_tracking", source=folder / "kitti", out=folder / "dataset", **splits)


@pytest.fixture(scope="session")
def trained(drives):
    return _run(
        "train", data=drives, steps=200, out=drives.parent / "trained", **TINY, **{"augment.mirror": False}
    )
