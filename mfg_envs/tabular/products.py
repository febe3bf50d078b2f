"""Matrix-vector products without the wrapper's overhead."""

from collections.abc import Callable
from functools import partial
from typing import Any

from scipy import sparse

from mfg_envs.inputs.checks import Floats

# On a small game, the checks in SciPy's `matrix @ vector` cost more than the product, and a
# pass through the horizon is little else. The routine beneath is private, so it is optional.
try:
    from scipy.sparse._sparsetools import csr_matvec
except ImportError:
    csr_matvec = None


def accumulator(matrix: Any) -> Callable[[Floats, Floats], object]:
    """A function of (vector, total) doing `total += matrix @ vector`, on flat float64 arrays."""
    if csr_matvec is not None and sparse.issparse(matrix):
        return partial(csr_matvec, *matrix.shape, matrix.indptr, matrix.indices, matrix.data)
    return partial(_accumulate, matrix)


def _accumulate(matrix: Any, vector: Floats, total: Floats) -> None:
    total += matrix @ vector
