"""Tables held as one numpy array per field. Each field's annotation says how it is stored as CSV."""

import inspect
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple

import numpy as np

from .columns import FLAG, MEASURE, TEXT, WHOLE, ColumnWriter

if TYPE_CHECKING:
    from typing import Self

_BLANKS: dict[str, Any] = {TEXT: "", FLAG: False, WHOLE: np.int64(-1)}  # Any other unknown value is NaN.


class Stored(NamedTuple):
    style: str
    columns: tuple[str, ...] = ()  # By default, one column with the field's name.
    shape: tuple[int, ...] = ()  # Of one row's value.


Text = Annotated[np.ndarray, Stored(TEXT)]
Flag = Annotated[np.ndarray, Stored(FLAG)]
Whole = Annotated[np.ndarray, Stored(WHOLE)]
Number = Annotated[np.ndarray, Stored(MEASURE)]


class Records:
    """Base of dataclasses whose fields are arrays with a row each."""

    FIELDS: ClassVar[dict[str, Stored]]

    def __init_subclass__(cls) -> None:
        given = {name: hint.__metadata__[0] for name, hint in inspect.get_annotations(cls).items()}
        cls.FIELDS = {name: each._replace(columns=each.columns or (name,)) for name, each in given.items()}

    @classmethod
    def filled(cls, count: int, **fields: Any) -> "Self":
        """`count` rows. A field left out or None is blank, and a single value is repeated."""
        if unknown := set(fields) - set(cls.FIELDS):
            raise TypeError(f"{cls.__name__} has no field {', '.join(sorted(unknown))}")
        arrays = {}
        for name, stored in cls.FIELDS.items():
            given, blank, shape = fields.get(name), _BLANKS.get(stored.style, np.nan), (count, *stored.shape)
            values = np.asarray(blank if given is None else given, dtype=type(blank))
            arrays[name] = np.broadcast_to(values if values.size else values.reshape(shape), shape).copy()
        return cls(**arrays)

    @classmethod
    def empty(cls) -> "Self":
        return cls.filled(0)

    @classmethod
    def concatenate(cls, parts: Iterable["Self"]) -> "Self":
        parts = [cls.empty(), *parts]
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in cls.FIELDS})

    def __len__(self) -> int:
        return len(getattr(self, next(iter(self.FIELDS))))

    def __getitem__(self, rows: Any) -> "Self":
        """The rows chosen by a mask, a slice, indices, or one index (which still gives a table)."""
        rows = [rows] if isinstance(rows, int | np.integer) else rows
        return type(self)(**{name: getattr(self, name)[rows] for name in self.FIELDS})


class RecordWriter(ColumnWriter):
    def __init__(self, path: Path, kind: type[Records], without: tuple[str, ...] = ()) -> None:
        self._fields = {name: stored for name, stored in kind.FIELDS.items() if name not in without}
        super().__init__(path, {name: each.style for each in self._fields.values() for name in each.columns})

    def write(self, records: Records) -> None:
        columns: dict[str, np.ndarray] = {}
        for name, stored in self._fields.items():
            values = getattr(records, name).reshape(len(records), len(stored.columns))
            values = np.where(values == -1, np.nan, values) if stored.style == WHOLE else values
            columns.update(zip(stored.columns, values.T, strict=True))
        self.write_columns(columns)
