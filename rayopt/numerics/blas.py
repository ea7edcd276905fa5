"""Triangular BLAS and LAPACK routines that work in place and let other threads run.

NumPy has none of them, and SciPy's wrappers hold the interpreter's lock, so that threads would take
turns. These call the same routines through the table that SciPy exports for Cython. Matrices are
NumPy's row-major ones, in singles or doubles, and only their lower triangles count.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

from rayopt.numerics.arrays import Array

_PREFIXES = {np.dtype(np.float32): "s", np.dtype(np.float64): "d"}


@cache
def _routine(name: str) -> Callable[..., None]:
    from scipy.linalg import cython_blas, cython_lapack

    capsule = (vars(cython_blas)["__pyx_capi__"] | vars(cython_lapack)["__pyx_capi__"])[name]
    title = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = title(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None)(address)


def _call(name: str, *arguments: bytes | int | float | Array) -> int:
    """Call a Fortran routine, to which a row-major lower triangle is an upper one.

    Returns LAPACK's `info`, an argument that BLAS ignores.
    """
    matrices = [each for each in arguments if isinstance(each, np.ndarray)]
    dtype = matrices[0].dtype
    if not all(each.dtype == dtype and each.flags.c_contiguous for each in matrices):
        raise ValueError(f"{name} takes row-major matrices of one type")
    real = np.ctypeslib.as_ctypes_type(dtype)
    addresses: list[object] = []
    for each in arguments:
        if isinstance(each, np.ndarray):
            addresses.append(ctypes.c_void_p(each.ctypes.data))
        elif isinstance(each, bytes):
            addresses.append(ctypes.c_char_p(each))
        else:
            number = real(each) if isinstance(each, float) else ctypes.c_int(each)
            addresses.append(ctypes.byref(number))
    info = ctypes.c_int(0)
    _routine(_PREFIXES[dtype] + name)(*addresses, ctypes.byref(info))
    return info.value


def add_gram(total: Array, rows: Array, factor: float) -> None:
    """Add factor·rowsᵀ·rows to the lower triangle of `total`."""
    count, size = rows.shape
    assert total.shape == (size, size)
    if rows.size:
        _call("syrk", b"U", b"N", size, count, float(factor), rows, size, 1.0, total, size)


def cholesky(matrix: Array) -> bool:
    """Overwrite the lower triangle with L, where LLᵀ = matrix. Return whether it is definite."""
    size = len(matrix)
    return _call("potrf", b"U", size, matrix, size) == 0


def cholesky_solve(factor: Array, right: Array) -> Array:
    """Return (LLᵀ)⁻¹·right, in the factor's precision."""
    size, solution = len(factor), np.array(right, factor.dtype)
    assert solution.shape == (size,)
    _call("potrs", b"U", size, 1, factor, size, solution, size)
    return solution


def invert_triangle(factor: Array) -> None:
    """Overwrite L with L⁻¹."""
    size = len(factor)
    _call("trtri", b"U", b"N", size, factor, size)


def times_triangle(rows: Array, triangle: Array) -> None:
    """Overwrite `rows` with rows·Lᵀ."""
    count, size = rows.shape
    assert triangle.shape == (size, size)
    if rows.size:
        _call("trmm", b"L", b"U", b"T", b"N", size, count, 1.0, triangle, size, rows, size)
