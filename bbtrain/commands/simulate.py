"""bbtrain simulate"""

from pathlib import Path

from bbtrain.commands.closing import announce
from bbtrain.formats.staging import staged_folder
from bbtrain.settings.verbs import Simulate
from bbtrain.simulation.preview import PREVIEW, write_preview
from bbtrain.simulation.scene import Scene
from bbtrain.simulation.simulate import simulate


def run(config: Simulate) -> None:
    scene = Scene.of(config.scene)
    backgrounds, flights = (Path(path) if path else None for path in (config.backgrounds, config.flights))
    out = Path(config.out)
    with staged_folder(out) as folder:
        recordings = simulate(scene, folder, config.seed, backgrounds, flights, config.workers)
        write_preview(folder / PREVIEW, recordings)
    print(f"Simulated {len(recordings)} recordings of {scene.frames} frames.")
    announce([out, out / PREVIEW], "label", recording=out, out=f"{out}_dataset")


def check(config: Simulate) -> None:
    Scene.of(config.scene)
