"""Lemke's algorithm for linear complementarity problems."""

import numpy as np

from mfg_envs.inputs.checks import Floats


def lemke(matrix: Floats, offset: Floats) -> Floats | None:
    """Find z >= 0 with w = matrix z + offset >= 0 and z . w = 0, or give None.

    Rounding aside, it succeeds whenever there is a solution and `matrix` is copositive-plus.
    """
    size = len(offset)
    if offset.min() >= 0:
        return np.zeros(size)
    # Columns: w, z, the artificial variable, the right-hand side. Uneven entries for the
    # artificial variable keep the ratio test free of ties.
    cover = 1 + np.sqrt(np.arange(size) / size)
    tableau = np.column_stack([np.eye(size), -matrix, -cover, offset])
    basis, artificial = np.arange(size), 2 * size
    row, entering = int((offset / cover).argmin()), artificial
    for _ in range(50 * size):
        pivot = tableau[row] / tableau[row, entering]
        tableau -= np.outer(tableau[:, entering], pivot)
        tableau[row] = pivot
        leaving, basis[row] = int(basis[row]), entering
        if leaving == artificial:
            solution = np.zeros(2 * size)
            solution[basis] = tableau[:, -1]
            return np.maximum(solution[size:], 0)
        entering = (leaving + size) % (2 * size)
        blocking = np.flatnonzero(tableau[:, entering] > 1e-11)
        if not blocking.size:
            return None
        row = int(blocking[(tableau[blocking, -1] / tableau[blocking, entering]).argmin()])
    return None
