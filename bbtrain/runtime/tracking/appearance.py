"""Telling objects of one class apart, by the refiner's features and by their proportions."""

from __future__ import annotations

import math

import numpy as np

PROPORTIONS_WEIGHT = 1.5
MEMORY_SECONDS = 3.0
# Distances are measured in a track's usual one, which depends on the network and the scene.
SAME_OBJECT = 1.3
SLOPE, MAX_COST = 10.0, 6.0  # Of twice the log likelihood ratio, by the distance's logarithm.
LEAST_SAMPLES = 5


def describe(features: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """A row for each detection, whichever side it calls its length. Without features, an empty one."""
    if not features.shape[1]:
        return features
    length, width, height = np.log(sides).T
    proportions = np.array([height - (length + width) / 2, np.abs(length - width)]).T
    unit = features / np.sqrt((features * features).sum(axis=1, keepdims=True) + 1e-12)
    return np.concatenate([unit, PROPORTIONS_WEIGHT * proportions], axis=1)


class Appearance:
    """The running mean of one track's descriptions, and their usual distance from it."""

    def __init__(self, description: np.ndarray) -> None:
        self.mean, self._variance, self._count = description, 0.0, 0

    def add(self, description: np.ndarray, dt: float) -> None:
        change, self._count = description - self.mean, self._count + 1
        self._variance += (float(change @ change) - self._variance) * max(
            1 / self._count, dt / MEMORY_SECONDS
        )
        self.mean = self.mean + change * max(1 / (self._count + 1), dt / MEMORY_SECONDS)

    def distances(self, descriptions: np.ndarray) -> np.ndarray:
        """In usual distances. NaN while too little is known."""
        if self._count < LEAST_SAMPLES or not self._variance:
            return np.full(len(descriptions), np.nan)
        return np.linalg.norm(descriptions - self.mean, axis=1) / math.sqrt(self._variance)

    def costs(self, descriptions: np.ndarray) -> np.ndarray:
        logs = np.log(self.distances(descriptions) / SAME_OBJECT + 1e-9)
        return np.nan_to_num(SLOPE * logs).clip(-MAX_COST, MAX_COST)
