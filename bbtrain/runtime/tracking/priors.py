"""What is taken for an object's size before its motion has shown it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..errors import InputError, check_range

GUESS_SPREAD = 0.7  # About a factor of two.
KNOWN_SPREAD = 0.25  # A wider prior is a mere guess.
LEAST_SPREAD = 0.03  # Of a learned prior. A ruler, a lens and a detector are together no better.

Sizes = float | Mapping[str, float] | None


class SizePrior(NamedTuple):
    """A class's geometric means in training, in metres, and the standard deviation of the logarithm."""

    length: float | None = None
    spread: float = GUESS_SPREAD
    diagonal: float | None = None  # Unlike the length, it does not depend on which side is called the front.


class Guess(NamedTuple):
    """Where one track's size starts."""

    length: float
    spread: float
    origin: str  # "given" by the user, or known by its "looks".

    @property
    def source(self) -> str:
        return self.origin if self.spread < KNOWN_SPREAD else "guess"

    def is_far_surer_than(self, other: Guess) -> bool:
        """A track starts afresh from such a guess, since its first view may have been a poor one."""
        return self.spread < other.spread / 2


class Priors:
    """The keys `size` and `size_spread`, with what a model knows where they are silent."""

    def __init__(self, trained: Mapping[str, SizePrior], size: Sizes, size_spread: float | None) -> None:
        check_sizes(size, size_spread)
        self._trained, self._spread = trained, size_spread
        self._given = size if isinstance(size, Mapping) else dict.fromkeys(trained, size)
        if unknown := [name for name in self._given if name not in trained]:
            raise InputError(f"size= names {unknown[0]}, but the classes are {', '.join(trained)}.")

    def of_class(self, name: str) -> Guess:
        if given := self._given.get(name):
            return Guess(float(given), GUESS_SPREAD if self._spread is None else self._spread, "given")
        length, spread, _ = self._trained[name]
        if length is None:
            raise InputError(f"Give size=, a guess in metres at the length of {name or 'the objects'}.")
        return Guess(length, spread if self._spread is None else self._spread, "looks")

    def of_object(self, name: str, sides: np.ndarray, looks: np.ndarray) -> Guess:
        """`sides` are in any unit. `looks` is the refiner's diagonal and its spread, or NaN."""
        guess, prior = self.of_class(name), self._trained[name]
        if guess.origin == "given":
            return guess
        diagonal, spread = looks.tolist() if looks[1] < prior.spread else (prior.diagonal, prior.spread)
        length = guess.length if diagonal is None else diagonal * float(sides[0]) / math.hypot(*sides)
        return Guess(length, spread if self._spread is None else self._spread, "looks")

    def describe(self, name: str) -> str:
        length, spread, origin = self.of_class(name)
        basis = "size=" if origin == "given" else "training"
        return f"The length of {name or 'each object'} starts at {length:.3g} m ± {spread:.0%}, from {basis}."


def check_sizes(size: Sizes, size_spread: float | None) -> None:
    for length in size.values() if isinstance(size, Mapping) else [size]:
        check_range("size", 1.0 if length is None else length, 1e-4, 1e4)
    check_range("size_spread", size_spread or 0, 0, 5)
