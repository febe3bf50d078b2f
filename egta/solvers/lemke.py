"""Lemke's algorithm (Lemke, 1965) for linear complementarity problems."""

import numpy as np

from mfg_envs.inputs.checks import Floats


def lemke(matrix: Floats, offset: Floats) -> Floats | None:
    """Find z >= 0 with w = matrix z + offset >= 0 and z . w = 0, or give None.

    `offset` must have a negative entry, since otherwise z = 0 is the solution. Rounding aside,
    the algorithm succeeds whenever there is a solution and `matrix` is copositive-plus.
    """
    size = len(offset)
    # The columns are w, z, the artificial variable and the right-hand side. The covering vector's
    # entries all differ, which keeps the ratio test free of ties.
    cover = 1 + np.sqrt(np.arange(size) / size)
    tableau = np.column_stack([np.eye(size), -matrix, -cover, offset])
    basis = np.arange(size)
    entering = artificial = 2 * size
    row = int((offset / cover).argmin())
    for _ in range(50 * size):
        pivot = tableau[row] / tableau[row, entering]
        tableau -= np.outer(tableau[:, entering], pivot)
        tableau[row] = pivot
        leaving = int(basis[row])
        basis[row] = entering
        if leaving == artificial:
            solution = np.zeros(2 * size)
            solution[basis] = tableau[:, -1]
            return np.maximum(solution[size:], 0)
        entering = (leaving + size) % (2 * size)  # the complement of the variable that left
        blocking = np.flatnonzero(tableau[:, entering] > 1e-11)
        if not blocking.size:
            return None
        row = int(blocking[(tableau[blocking, -1] / tableau[blocking, entering]).argmin()])
    return None
