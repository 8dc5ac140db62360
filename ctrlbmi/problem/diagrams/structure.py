"""Which states of a closed loop matter, from the zeros in its matrices alone."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ctrlbmi.runtime.arrays import Array


class SignalGraph:
    """A plant with `n` states under a controller with `order` states, by their matrices' patterns.

    States are numbered as in the loop, with the plant's first.
    """

    def __init__(self, plant: Array, n: int, K: Array, order: int) -> None:
        (ncon, nmeas), self._n, self._states = np.subtract(K.shape, order), n, n + order
        nz, nw = len(plant) - n - nmeas, plant.shape[1] - n - ncon
        ends = np.cumsum([n, order, nw, ncon, nz, nmeas])
        x, xk, self._w, self._u, self._z, y = np.split(np.arange(ends[-1]), ends[:-1])
        drives = np.zeros((ends[-1], ends[-1]), bool)  # rows are driven by columns
        drives[np.ix_(np.r_[x, self._z, y], np.r_[x, self._w, self._u])] = plant
        drives[np.ix_(np.r_[xk, self._u], np.r_[xk, y])] = K
        self._drives = csr_array(drives)

    def looped_controls(self) -> Array:
        """Which of the blocks' outputs lie on a feedback loop."""
        groups = connected_components(self._drives, connection="strong")[1]
        return np.bincount(groups)[groups[self._u]] > 1

    def in_loops(self, *, with_blocks: bool) -> Array:
        """The states on a feedback loop through a tunable block; `with_blocks`, all theirs too."""
        groups = connected_components(self._drives, connection="strong")[1]
        is_looped = np.isin(groups[: self._states], groups[self._u])
        is_looped[self._n :] |= with_blocks
        return is_looped

    def on_cycles_with(self, states: Array) -> Array:
        """The states that both reach, and are reached from, one of these."""
        groups = connected_components(self._drives, connection="strong")[1]
        return np.isin(groups[: self._states], groups[states])

    def has_path(self) -> bool:
        """Whether some disturbance reaches some error."""
        return bool(_reached(csr_array(self._drives.T), self._w)[self._z].any())

    def between(self, inputs: Sequence[int], outputs: Sequence[int]) -> Array:
        """The states on a way from some disturbances to some errors."""
        reached = _reached(csr_array(self._drives.T), self._w[list(inputs)])
        return (reached & _reached(self._drives, self._z[list(outputs)]))[: self._states]


def _reached(graph: csr_array, starts: Array) -> Array:
    found = np.zeros(graph.shape[0], bool)
    for start in starts:
        found[breadth_first_order(graph, start, return_predecessors=False)] = True
    return found
