"""The cheapest one-to-one pairing of rows and columns. A bundle cannot count on scipy for it."""

import numpy as np


def assign(cost: np.ndarray) -> dict[int, int]:
    """Each paired row's column: as many pairs of finite cost as there can be, at the least total cost."""
    allowed = np.isfinite(cost)
    alone = allowed & (allowed.sum(axis=0) == 1) & (allowed.sum(axis=1, keepdims=True) == 1)
    pairs = {int(row): int(column) for row, column in np.argwhere(alone)}
    contested = allowed & ~alone
    if not contested.any():
        return pairs
    rows, columns = np.flatnonzero(contested.any(axis=1)), np.flatnonzero(contested.any(axis=0))
    size = max(len(rows), len(columns))
    block = cost[np.ix_(rows, columns)] - cost[contested].min()
    possible = np.isfinite(block)
    forbidden = size * block[possible].max() + 1  # Dearer than any set of allowed pairs.
    square = np.full((size, size), forbidden)
    square[: len(rows), : len(columns)] = np.where(possible, block, forbidden)
    for column, row in enumerate(_row_of_each_column(square)):
        if square[row, column] < forbidden:
            pairs[int(rows[row])] = int(columns[column])
    return pairs


def _row_of_each_column(cost: np.ndarray) -> np.ndarray:
    """The Hungarian method on a square matrix: each row enters along a shortest augmenting path."""
    size = len(cost)
    row_price, column_price = np.zeros(size), np.zeros(size + 1)
    owner = np.full(size + 1, -1)  # The last column is a spare, in which each path starts.
    for row in range(size):
        column, owner[size] = size, row
        slack, parent = np.full(size, np.inf), np.full(size, size)
        visited = np.zeros(size + 1, dtype=bool)
        while owner[column] >= 0:
            visited[column] = True
            reduced = cost[owner[column]] - row_price[owner[column]] - column_price[:size]
            closer = ~visited[:size] & (reduced < slack)
            slack[closer], parent[closer] = reduced[closer], column
            column = int(np.argmin(np.where(visited[:size], np.inf, slack)))
            step = slack[column]
            row_price[owner[visited]] += step
            column_price[visited] -= step
            slack -= step
        while column != size:
            owner[column] = owner[parent[column]]
            column = parent[column]
    return owner[:size]
