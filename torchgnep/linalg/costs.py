"""Estimates of the time that a factorisation and its few solves take, in nanoseconds.

They were fitted on one CPU core. Only their ratios decide between the back ends.
"""

from typing import Any

# Arguments and results are numbers, or NumPy arrays with one entry for each option.
Amount = Any

# The tensor operations of one stage, whatever its size.
_STAGE = 150e3
# One entry moved by an index, or passed over a few times.
_MOVE = 2.0
# One floating-point operation in a large matrix product.
_FLOP = 0.03
# LAPACK's calls for one matrix, and its work on each entry beside the products.
_LAPACK_CALL, _LAPACK_ENTRY = 1e3, 8.0
# SuperLU's calls for one matrix, its work on a column, on an entry, and an operation.
_SUPERLU_CALL, _SUPERLU_COLUMN, _SUPERLU_ENTRY, _SUPERLU_FLOP = 80e3, 300.0, 30.0, 0.3


def dense(batch: int, size: Amount) -> Amount:
    """Return the time for dense LU."""
    size = 1.0 * size
    return _STAGE + batch * (_LAPACK_CALL + size**2 * (_LAPACK_ENTRY + _FLOP * size))


def level(
    batch: int, groups: Amount, size: Amount, border: Amount, shared: bool
) -> Amount:
    """Return the time to eliminate groups of ``size`` unknowns onto their neighbours.

    Each has a ``border`` of its own, or all have a ``shared`` one.
    """
    size, border = 1.0 * size, 1.0 * border
    blocks = (size > 1) * (dense(1, size) - _STAGE + 4 * _FLOP * size**2 * border)
    sides = size * (_MOVE * (6 + 4 * border) + 2 * _FLOP * border**2)
    updates = _MOVE * border**2 * (1 if shared else groups)
    return _STAGE + batch * (groups * (blocks + sides) + updates)


def sparse(batch: int, size: int, entries: float, flops: float) -> float:
    """Return the time for SuperLU, if the factors have so many ``entries``."""
    work = _SUPERLU_COLUMN * size + _SUPERLU_ENTRY * entries + _SUPERLU_FLOP * flops
    return _STAGE + batch * (_SUPERLU_CALL + work)
