"""Write tests/fixtures/format_N.zip, once for each format version: `python -m support.make_fixture N`.

Run it from tests/. All its pictures are drawn by this project, and its networks start from random weights.
"""

import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from lightning.pytorch import Trainer

from bbtrain import FinetuneDataModule, FinetuneModule
from bbtrain.commands.main import run_command
from bbtrain.detectors.model import MODEL_FILE, load_model, save_model
from support.drive import TINY, write_drive

FIXTURES = Path(__file__).parents[1] / "fixtures"
FLIGHTS = {"train": 1, "val": 1, "test": 0, "seconds": 1, "fps": 10, "width": 128, "height": 96}


def bbtrain(verb, **keys):
    assert run_command([verb, *(f"{key}={value}" for key, value in keys.items())]) == 0
    return keys["out"]


def write_files(kept):
    """All paths are relative, since a checkpoint and a bundle record them."""
    for name, length in {"0000": 4.0, "0001": 2.5}.items():
        write_drive(Path("kitti"), name, length)
    drives = bbtrain("import", format="kitti_tracking", source="kitti", val="[0001]", out=kept / "drives")
    scene = {f"scene.{key}": value for key, value in (FLIGHTS | {"apparent_size": "[30,50]"}).items()}
    flights = bbtrain("label", recording=bbtrain("simulate", **scene, out="flown"), out=kept / "flights")
    (flights / "audit.html").unlink()
    data = f"[{drives},{flights}]"
    run = bbtrain("train", data=data, steps=600, out="trained", **TINY)
    shutil.copy(Path(run, MODEL_FILE), kept / MODEL_FILE)
    # Not the command, which would hand back the given model: so little data shows no gain.
    for estimator in ("bearing_box", "size_bank"):
        module = FinetuneModule(model := load_model(kept / MODEL_FILE), estimator)
        clips = FinetuneDataModule([drives, flights], model, batch={"clips": 3, "frames": 20}, crops=200)
        Trainer(max_steps=2, accelerator="cpu", barebones=True, limit_val_batches=0).fit(module, clips)
        module.save(kept / MODEL_FILE)
    bbtrain("export", model=kept / MODEL_FILE, data=drives, out=kept / "bundle")

    # The full-size networks pin the names and shapes of the weights. Zeros take no room in the archive.
    varied = bbtrain("import", format="kitti_tracking", source="kitti", out="varied")  # So, a size head.
    for finder in ("pyramid", "yolo"):
        quick = {"steps": 1, "val_frames": 1, "pretrained": False, "wandb.mode": "disabled"}
        model = load_model(bbtrain("train", data=varied, detector=finder, out=finder, **quick))
        for weight in model.detector.state_dict().values():
            weight.zero_()
        save_model(model, kept / f"blank_{finder}.pt")


if __name__ == "__main__":
    archive = FIXTURES.resolve() / f"format_{int(sys.argv[1])}.zip"
    if archive.exists():
        sys.exit(f"{archive} stands for files that users have; never write it again.")
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_files(Path("kept"))
        shutil.make_archive(str(archive.with_suffix("")), "zip", "kept")
