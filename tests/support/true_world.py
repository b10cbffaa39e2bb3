"""Scripted flights, and an engine whose networks are replaced by the truth plus noise."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from bbtrain.filters.registry import build_estimator
from bbtrain.inference.engine import as_graph, filter_modules
from bbtrain.runtime.geometry import views
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import ObjectClass, cuboid_corners
from bbtrain.runtime.geometry.rigid import invert, pose_from, transform
from bbtrain.runtime.io.camera_path import LEVEL_ALONG_X
from bbtrain.runtime.tracking.engine import Engine
from bbtrain.runtime.tracking.priors import SizePrior

CAMERA = Camera(640, 480, 500.0, 500.0, 319.5, 239.5)
CLASSES = (ObjectClass("quad", 1, "multicopter"), ObjectClass("cart", 1, "generic"))
SIDES = np.array([0.5, 0.4, 0.2])
CROP = 32


@dataclass
class Actor:
    path: Callable[[float], list[float]]
    class_index: int = 0
    shows: Callable[[float], bool] = lambda time: True
    look: int = 0  # The seed of its appearance.

    def pose(self, time):
        """A multicopter's z axis lies along its thrust."""
        before, here, after = (np.array(self.path(time + step), float) for step in (-1e-3, 0, 1e-3))
        thrust = (before - 2 * here + after) / 1e-6 * (self.class_index == 0) + [0, 0, 9.81]
        tilt = Rotation.align_vectors([thrust], [[0, 0, 1]])[0]
        return pose_from(here, (tilt * Rotation.from_euler("z", 0.5)).as_quat())

    def corners(self, time, world_from_camera):
        return transform(invert(world_from_camera), cuboid_corners(self.pose(time), SIDES))


@dataclass
class TrueWorld:
    """Set `time`, then run the engine on `image`. Spies tell the networks where they look."""

    actors: list[Actor]
    camera: Camera = CAMERA
    camera_at: Callable[[float], np.ndarray] = lambda time: LEVEL_ALONG_X
    time: float = 0.0
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    crops_seen: list = field(default_factory=list)
    boxes_searched: list = field(default_factory=list)

    @property
    def image(self):
        return np.zeros((self.camera.height, self.camera.width, 3), np.uint8)

    def engine(self, monkeypatch, estimator="size_bank", refiner=True):
        def cut(image, camera, aimed, size, cut=views.cut):
            self.crops_seen.append(aimed)
            return cut(image, camera, aimed, size)

        def find(finder, image, image_size, min_score, box=None, find=views.find):
            self.boxes_searched.append(np.array([0, 0, *self.camera.size]) if box is None else box)
            return find(finder, image, image_size, min_score, box)

        monkeypatch.setattr(views, "cut", cut)
        monkeypatch.setattr(views, "find", find)
        modules = filter_modules(build_estimator(estimator, kind.motion) for kind in CLASSES)
        graphs = {name: as_graph(module) for name, module in modules.items()}
        graphs |= {"finder": self._finder, "refiner": self._refiner}
        priors = {kind.name: SizePrior(1.0) for kind in CLASSES}
        return Engine(CLASSES, priors, 4096, CROP if refiner else None, 0.3, estimator, graphs)

    def _visible(self):
        for actor in self.actors:
            points = actor.corners(self.time, self.camera_at(self.time))
            if actor.shows(self.time) and self.camera.contains(self.camera.project(points)).all():
                yield actor, points

    def _finder(self, image):
        """The objects whose middles are in the tile."""
        low, high = self.boxes_searched[-1].reshape(2, 2)
        projected = [(actor.class_index, self.camera.project(points)) for actor, points in self._visible()]
        visible = [each for each in projected if ((low <= each[1].mean(0)) & (each[1].mean(0) <= high)).all()]
        corners = np.array([pixels - low for _, pixels in visible]).reshape(-1, 8, 2)
        outputs = (
            np.full(len(visible), 0.64),
            np.array([class_index for class_index, _ in visible], np.int64),
            self.rng.normal(corners, 0.5),
            np.full_like(corners, 0.5),
            np.tile(SIDES / SIDES[0], (len(visible), 1)),
        )
        return [output[None] for output in outputs]

    def _refiner(self, crops, class_index):
        """The object nearest to each crop's middle, if it is roughly centred and fills the crop."""
        count, middle = len(crops), (CROP - 1) / 2
        score, nearest = np.zeros(count), np.full(count, CROP / 3)
        corners, looks = self.rng.uniform(0, CROP, (count, 8, 2)), np.zeros((count, 8))
        for actor, points in self._visible():
            pixels = self.crops_seen[-1].pixels(np.tile(points, (count, 1, 1)), CROP)
            offset = np.linalg.norm(pixels.mean(axis=1) - middle, axis=1)
            fills = abs(np.log(np.ptp(pixels, axis=1).max(axis=1) / (views.FILL * CROP))) < 0.5
            better = (offset < nearest) & fills & (class_index == actor.class_index)
            score[better], nearest[better], corners[better] = 1.0, offset[better], pixels[better]
            looks[better] = np.random.default_rng(actor.look).random(8)
        noisy = self.rng.normal(corners, 0.1)
        sides = np.tile(SIDES / SIDES[0], (count, 1))
        return (
            score,
            noisy,
            np.full_like(corners, 0.1),
            sides,
            np.random.default_rng(len(self.crops_seen)).normal(looks, 0.02),
        )


def circling(time):
    return [5 + np.cos(2 * time), np.sin(2 * time), -1.0]
