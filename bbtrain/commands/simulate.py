"""bbtrain simulate"""

from pathlib import Path
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from bbtrain.commands.closing import announce
from bbtrain.formats.staging import staged_folder
from bbtrain.simulation.preview import PREVIEW, write_preview
from bbtrain.simulation.scene import Scene
from bbtrain.simulation.simulate import simulate


def run(config: DictConfig) -> None:
    scene = Scene.of(cast(dict[str, Any], OmegaConf.to_container(config.scene, resolve=True)))
    backgrounds, flights = (Path(path) if path else None for path in (config.backgrounds, config.flights))
    out = Path(config.out)
    with staged_folder(out) as folder:
        recordings = simulate(scene, folder, config.seed, backgrounds, flights, config.workers)
        write_preview(folder / PREVIEW, recordings)
    print(f"Simulated {len(recordings)} recordings of {scene.frames} frames.")
    announce([out, out / PREVIEW], "label", recording=out, out=f"{out}_dataset")
