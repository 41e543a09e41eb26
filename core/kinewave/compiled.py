"""How hot loops are compiled. Unless stated, IEEE rules hold: NaN is data here."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_SIMD_SUMS = {"reassoc", "contract"}


def _compile(function: Function, **options: object) -> Function:
    return cast("Function", numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function))


def kernel(function: Function) -> Function:
    """Compile on first call, cache on disk, and release the GIL."""
    return _compile(function, cache=True, nogil=True)


def summing_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered and fused, which lets reductions use SIMD."""
    return _compile(function, cache=True, nogil=True, fastmath=_SIMD_SUMS)


def finite_kernel(function: Function) -> Function:
    """As `kernel`, for input known to hold no NaN, which lets minima and maxima use SIMD. It cannot allocate."""
    return _compile(function, cache=True, nogil=True, _nrt=False, fastmath={"nnan", "nsz"})


def inner(function: Function) -> Function:
    """Compile a part of a kernel. It cannot allocate or return arrays, and Python must never call it.

    Without reference counts and a Python wrapper, it compiles and runs several times faster.
    """
    return _compile(function, no_cpython_wrapper=True, _nrt=False, fastmath=False)


def summing_inner(function: Function) -> Function:
    """As `inner`, with the freedom of `summing_kernel`."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False, fastmath=_SIMD_SUMS)
