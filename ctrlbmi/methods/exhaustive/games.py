"""Many small matrix games at once, by the simplex method."""

import numpy as np

from ctrlbmi.runtime.arrays import Array

TOLERANCE = 1e-11


def strategies(payoffs: Array) -> tuple[Array, Array]:
    """Weights on the rows that raise the least column most, and on the columns that lower the rows.

    The payoffs lie between -1 and 1. The weights are nonnegative, but may not be the best.
    """
    count, rows, columns = payoffs.shape
    T = np.ones((count, rows + 1, columns + 1))
    T[:, :-1, :-1], T[:, -1, :-1], T[:, -1, -1] = payoffs + 2, -1, 0
    basic = np.tile(columns + np.arange(rows), (count, 1))
    others = np.tile(np.arange(columns), (count, 1))
    prices, amounts = np.zeros((2, count, columns + rows))
    games, entering = np.arange(count), payoffs.max(axis=1).argmin(axis=1)
    for left in range(3 * rows, -1, -1):
        each = np.arange(len(games))
        column = T[each, :, entering]
        room = np.where(column[:, :-1] > TOLERANCE, T[:, :-1, -1] / column[:, :-1], np.inf)
        leaving = room.argmin(axis=1)
        pivot = column[each, leaving]
        T[each, :, entering], T[each, leaving, entering] = 0, 1
        row = T[each, leaving] / pivot[:, None]
        T -= column[:, :, None] * row[:, None, :]
        T[each, leaving] = row
        basic[each, leaving], others[each, entering] = others[each, entering], basic[each, leaving]
        entering = T[:, -1, :-1].argmin(axis=1)
        goes_on = (T[each, -1, entering] < -TOLERANCE) & (left > 0)
        if not goes_on.all():
            done = np.flatnonzero(~goes_on)
            prices[games[done, None], others[done]] = T[done, -1, :-1]
            amounts[games[done, None], basic[done]] = T[done, :-1, -1]
            T, basic, others, games, entering = (
                M[goes_on] for M in (T, basic, others, games, entering)
            )
        if len(games) == 0:
            break
    return np.fmax(prices[:, columns:], 0), np.fmax(amounts[:, :columns], 0)
