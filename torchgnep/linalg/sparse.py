"""Sparse LU by SciPy's SuperLU, in an order that is found once for a pattern."""

import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu
from torch import Tensor

from torchgnep.linalg.factors import STATIC_RIDGE, Factors, pivot_scale

Array = NDArray[Any]

# Static pivots keep the planned fill. They are given up if they leave this share of a
# trial right-hand side as residual, since refinement would then gain too little.
_MOST_RESIDUAL = 1e-5
# Then a diagonal entry is passed over if it is this much smaller than its column.
_PIVOT_THRESHOLD = 1e-3
# A row with more than this times sqrt(N) entries is dense (Amestoy, Davis and Duff).
_DENSE_ROW = 10
# Up to this size, even factors that fill completely are affordable now and then.
_MOST_FILLED = 2000
# The time to find an order grows with the square of the bandwidth: here, to seconds.
_MOST_BANDWIDTH = 5000


def can_be_ordered(graph: sp.csr_array) -> bool:
    """Return whether ``minimum_degree`` will end soon on this pattern."""
    if graph.shape[0] <= _MOST_BANDWIDTH:
        return True
    rest = np.flatnonzero(~_is_dense(graph))
    if len(rest) <= _MOST_BANDWIDTH:
        return True
    graph = graph[rest][:, rest]
    rank = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    widths = np.repeat(rank, np.diff(graph.indptr)) - rank[graph.indices]
    return bool(widths.max() <= _MOST_BANDWIDTH)


def minimum_degree(graph: sp.csr_array) -> Array:
    """Return a fill-reducing order for a symmetric pattern with a full diagonal.

    Dense rows come last, unseen by the search, whose time they would make quadratic.
    """
    is_dense = _is_dense(graph)
    rest = np.flatnonzero(~is_dense)
    if len(rest):
        graph = graph[rest][:, rest] if is_dense.any() else graph
        rows = np.repeat(np.arange(len(rest)), np.diff(graph.indptr))
        # SciPy offers the order only with factors: those of an identity cost least.
        identity = _by_columns(1.0 * (rows == graph.indices), graph)
        factors = spilu(
            identity,
            drop_tol=0.5,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        )
        rest = rest[np.argsort(factors.perm_c)]
    return np.concatenate([rest, np.flatnonzero(is_dense)])


def count_fill(graph: sp.csr_array, most_entries: float) -> tuple[float, float]:
    """Return the entries and the operations of LU on a symmetric pattern, in order.

    Both are infinite if there are more than ``most_entries``.
    """
    upper = sp.triu(graph, 1, format="csr")
    starts, neighbours = upper.indptr.tolist(), upper.indices.tolist()
    inherited: dict[int, set[int]] = {}
    entries = flops = 0
    for column in range(graph.shape[0]):
        below = inherited.pop(column, None) or set()
        below.update(neighbours[starts[column] : starts[column + 1]])
        below.discard(column)
        entries, flops = entries + 2 * len(below) + 1, flops + 2 * len(below) ** 2
        if entries > most_entries:
            return np.inf, np.inf
        if below and (other := inherited.setdefault(min(below), below)) is not below:
            other |= below
    return entries, flops


def _is_dense(graph: sp.csr_array) -> Array:
    return np.asarray(np.diff(graph.indptr) > _DENSE_ROW * graph.shape[0] ** 0.5)


def _by_columns(values: Array, graph: sp.csr_array) -> sp.csc_array:
    places = graph.indices.astype(np.intc), graph.indptr.astype(np.intc)
    return sp.csc_array((values, *places), shape=graph.shape)


@dataclass
class SparseLU(Factors):
    """The factors of ``(K diag(scale))'``, one for each sample; None if it failed."""

    samples: list[Any]
    scale: Array

    @classmethod
    def factor(
        cls, graph: sp.csr_array, values: Tensor, diagonal: Tensor, scale: Tensor
    ) -> "SparseLU":
        """Factor K, whose ``values`` (B, k) lie in the order of ``graph``'s entries."""
        size, balance = graph.shape[0], _to_numpy(pivot_scale(scale, diagonal))
        matrix = _by_columns(graph.data, graph)
        matrix.has_canonical_format = True
        # A pivot in a dense row would fill the factors, so make those look small.
        units = np.where(_is_dense(graph) & (size > _MOST_FILLED), STATIC_RIDGE, 1)
        weights, trial, samples = balance * units, np.cos(np.arange(size)), []
        with np.errstate(all="ignore"):
            for k, own in enumerate(_to_numpy(values)):
                matrix.data = own * weights[k].take(graph.indices)
                samples.append(_factor_one(matrix, trial * balance[k], units))
        return cls(samples, weights)

    def solve(self, rhs: Tensor, transpose: bool = False) -> Tensor:
        """See ``Factors.solve``."""
        with np.errstate(all="ignore"):
            x = _to_numpy(rhs) * (self.scale if transpose else 1.0)
            for own, lu in zip(x, self.samples, strict=True):
                own[:] = np.nan if lu is None else lu.solve(own, "TN"[transpose])
            return torch.from_numpy(x if transpose else x * self.scale).to(rhs)

    def sign(self) -> Tensor:
        """See ``Factors.sign``. The result is on the CPU."""
        return torch.tensor([[_sign(lu)] for lu in self.samples], device="cpu")


def _sign(lu: Any) -> int:
    if lu is None:
        return 0
    # The row order, seen from the column order, has as many swaps as it lacks cycles.
    size = len(lu.perm_r)
    moves = sp.csr_array((np.ones(size), (lu.perm_r, lu.perm_c)), shape=(size, size))
    swaps = size - connected_components(moves, return_labels=False)
    return 1 - 2 * int((swaps + (lu.U.diagonal() < 0).sum()) % 2)


def _factor_one(matrix: sp.csc_array, trial: Array, units: Array) -> Any:
    """Return the factors, with static pivots if those solve for ``trial``; or None."""
    rhs = matrix @ trial
    if not np.isfinite(rhs).all():
        return None
    if (lu := _superlu(matrix, 0)) is not None:
        residual = (rhs - matrix @ lu.solve(rhs)) / units
        if abs(residual).max() <= _MOST_RESIDUAL * abs(rhs / units).max():
            return lu
    return _superlu(matrix, _PIVOT_THRESHOLD)


class _Factors:
    """SuperLU's factors, which free their memory only on the thread that made them.

    Another thread hands them back, to be dropped at their maker's next factorisation.
    """

    _returned = threading.local()

    def __init__(self, lu: Any) -> None:
        self._lu, self._maker = lu, threading.get_ident()
        self._home = vars(self._returned).setdefault("factors", [])
        self._home.clear()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._lu, name)

    def __del__(self) -> None:
        if threading.get_ident() != self._maker:
            self._home.append(self._lu)


def _superlu(matrix: sp.csc_array, threshold: float) -> Any:
    try:
        lu = splu(
            matrix,
            permc_spec="NATURAL",
            diag_pivot_thresh=threshold,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # It is singular.
        return None
    return _Factors(lu)


def _to_numpy(values: Tensor) -> Array:
    return values.detach().cpu().double().contiguous().numpy()
