"""Rows held as one numpy array per column."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import fields
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

if TYPE_CHECKING:
    from typing import Self


class Records:
    """Base of dataclasses whose fields are arrays with a row each."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    BLANK: ClassVar[
        dict[str, Any]
    ]  # One row's value, by field, when it is not known. It fixes shape and type.

    @classmethod
    def filled(cls, count: int, **columns: Any) -> Self:
        """`count` rows. A column left out or None is blank, and a single value is repeated."""
        if unknown := set(columns) - set(cls.BLANK):
            raise TypeError(f"{cls.__name__} has no column {', '.join(sorted(unknown))}")
        arrays = {}
        for name, blank in cls.BLANK.items():
            given = columns.get(name)
            kind = str if isinstance(blank, str) else np.asarray(blank).dtype
            values = np.asarray(blank if given is None else given, dtype=kind)
            shape = (count, *np.shape(blank))
            arrays[name] = np.broadcast_to(values if values.size else values.reshape(shape), shape).copy()
        return cls(**arrays)

    @classmethod
    def empty(cls) -> Self:
        return cls.filled(0)

    @classmethod
    def concatenate(cls, parts: Iterable[Self]) -> Self:
        parts = [cls.empty(), *parts]
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in cls.BLANK})

    def __len__(self) -> int:
        return len(getattr(self, next(iter(self.BLANK))))

    def __getitem__(self, rows: Any) -> Self:
        """The rows chosen by a mask, a slice, indices, or one index (which still gives a table)."""
        rows = [rows] if isinstance(rows, int | np.integer) else rows
        return type(self)(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})
