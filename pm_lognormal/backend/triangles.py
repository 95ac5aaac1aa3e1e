"""LAPACK on the lower triangle of a C-ordered matrix, in place; the other is left as it was.

SciPy's own wrappers hold Python's lock, so chains in threads would take turns. These do not.
"""

import ctypes
from functools import cache
from typing import Any

from numba.extending import get_cython_function_address
from numpy.linalg import LinAlgError

from ..arrays import Array


def cholesky(matrix: Array) -> Array:
    return _call("dpotrf", matrix)


def inverse_from_cholesky(factor: Array) -> Array:
    return _call("dpotri", factor)


def inverse(triangle: Array) -> Array:
    return _call("dtrtri", triangle, b"N")


def _call(name: str, matrix: Array, *options: bytes) -> Array:
    assert matrix.flags.c_contiguous and matrix.dtype == float
    size, failed = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    entries = ctypes.c_void_p(matrix.ctypes.data)
    _routine(name)(b"U", *options, size, entries, size, ctypes.byref(failed))  # as Fortran sees it
    if failed.value:
        raise LinAlgError("The matrix is not positive definite.")
    return matrix


@cache
def _routine(name: str) -> Any:
    return ctypes.CFUNCTYPE(None)(get_cython_function_address("scipy.linalg.cython_lapack", name))
