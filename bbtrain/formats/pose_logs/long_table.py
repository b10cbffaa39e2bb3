"""Long logs parse several times faster with pandas, which takes a while to import and which bundles lack."""

import io
from pathlib import Path

import numpy as np

from bbtrain.runtime.io.table import WHITESPACE, Request, Table

WORTH_PANDAS = 16 << 20


class LongTable(Table):
    def _grid(self, block: str, request: Request) -> tuple[np.ndarray, np.ndarray] | None:
        first_line, last_line = block.partition("\n")[0], block.rpartition("\n")[2]
        even = first_line.count(self.separator) == last_line.count(self.separator)
        if request.texts or not request.ragged or self.separator == WHITESPACE or not even:
            return super()._grid(block, request)
        import pandas as pd

        try:
            frame = pd.read_csv(
                io.BytesIO(block.encode()),
                sep=self.separator,
                header=None,
                usecols=request.numbers,
                dtype=float,
                skip_blank_lines=False,
                low_memory=False,
            )
        except ValueError:
            return None
        return frame[request.numbers].to_numpy(), np.empty((len(frame), 0), dtype=object)


def open_table(path: Path) -> Table:
    return LongTable(path) if path.is_file() and path.stat().st_size > WORTH_PANDAS else Table(path)
