"""Tracked depths against the labelled one, for a sequence with one object.

python scripts/plot_depth.py LABELS.csv PICTURE.png TRACKED_FOLDER...
"""

import sys
from pathlib import Path

import numpy as np

from bbtrain.formats.own_tables import read_cuboids, read_tracks
from bbtrain.reports.plots import new_figure
from bbtrain.runtime.io.output import atomic_file


def plot(labels_file: Path, picture: Path, folders: list[Path]) -> None:
    labels, (figure, axes) = read_cuboids(labels_file), new_figure(panel_size=(8.5, 3.2))
    start, true_depth = labels.t[0], np.linalg.norm(labels.position, axis=1)
    axes.plot(labels.t - start, true_depth, "k", linewidth=2.5, label="motion capture")
    for index, folder in enumerate(folders):
        tracks, colour = read_tracks(folder / "tracks.csv"), f"C{index}"
        axes.plot([], color=colour, label=folder.name.replace("_", " "))
        for identity in np.unique(tracks.track):
            own = tracks[tracks.track == identity]
            axes.plot(own.t - start, own.depth, color=colour, linewidth=1.3)
            band = own.depth - own.depth_sigma, own.depth + own.depth_sigma
            axes.fill_between(own.t - start, *band, color=colour, alpha=0.12, linewidth=0)
    axes.set(xlabel="time (s)", ylabel="depth ± sigma (m)", ylim=(0, 2.6 * true_depth.max()))
    axes.margins(x=0)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    with atomic_file(picture) as partial:
        figure.savefig(partial, format="png", dpi=110)


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    plot(Path(sys.argv[1]), Path(sys.argv[2]), [Path(folder) for folder in sys.argv[3:]])
