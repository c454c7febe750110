"""Sparse quadratic programs: the peers' form of a convex game, and the test set."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.io import loadmat
from scipy.io.matlab import MatReadError
from scipy.optimize import linprog

import torchgnep as tg
from experiments.benchmark.timing import Run

Sparse = Any  # SciPy ships no annotations.

# The files write 1e20, give or take rounding, for a missing bound.
_NO_BOUND = 9e19
# Two sides of a row that are this close make an equality.
_EQUAL = 1e-10


@dataclass(frozen=True)
class Program:
    """Minimise x'Px / 2 + q'x with E x = e, G x <= g and lower <= x <= upper."""

    P: Sparse
    q: np.ndarray
    E: Sparse
    e: np.ndarray
    G: Sparse
    g: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, q: np.ndarray, **parts: Any) -> "Program":
        """Return a program that lacks the parts not given. Bounds may be numbers."""
        n = len(q)
        no_rows, no_sides = sp.csr_array((0, n)), np.zeros(0)
        empty = {"P": sp.csr_array((n, n)), "E": no_rows, "G": no_rows}
        for name, default in (("lower", -np.inf), ("upper", np.inf)):
            parts[name] = np.full(n, parts.get(name, default), dtype=float)
        return cls(q=q, **empty | {"e": no_sides, "g": no_sides} | parts)

    @classmethod
    def read(cls, path: Path) -> "Program":
        """Read a Maros-Meszaros program, as qpsolvers converted them to MATLAB files.

        They hold P, q and l <= A x <= u, where the last n rows of A are the identity.
        """
        try:
            data = loadmat(path)
            P, A = (sp.csr_array(data[name], dtype=float) for name in ("P", "A"))
            q, *sides = (data[name].astype(float).ravel() for name in ("q", "l", "u"))
        except (KeyError, MatReadError, OSError, ValueError) as error:
            raise ValueError(
                f"{path} is no MATLAB file with P, q, A, l and u ({error!r})."
            ) from None
        low, high = (
            np.where(abs(v) > _NO_BOUND, np.copysign(np.inf, v), v) for v in sides
        )
        rows = A.shape[0] - len(q)
        if rows < 0 or (A[rows:] != sp.eye(len(q))).nnz:
            raise ValueError(f"In {path}, A must end in the identity, for the bounds.")
        (low, lower), (high, upper) = np.split(low, [rows]), np.split(high, [rows])
        A, equal = A[:rows], high - low < _EQUAL
        G, g = sp.vstack([A[~equal], -A[~equal]]), np.r_[high[~equal], -low[~equal]]
        finite = np.isfinite(g)
        return cls(
            P, q, A[equal], high[equal], G.tocsr()[finite], g[finite], lower, upper
        )

    def game(self, M: torch.Tensor) -> tg.Game:
        """Return the program as a game of one player, with ``M`` for P."""
        rows: dict[str, tg.LinearEquality | tg.LinearInequality] = {}
        if len(self.e):
            rows["equalities"] = tg.LinearEquality(self.E, self.e)
        if len(self.g):
            rows["inequalities"] = tg.LinearInequality(self.G, self.g)
        box = tg.Box(self.lower, self.upper)
        return tg.QuadraticGame(M, self.q, [len(self.q)], box, rows)

    def value(self, x: np.ndarray) -> float:
        """Return the objective at ``x``."""
        return float(x @ (self.P @ x / 2 + self.q))

    def error(self, x: np.ndarray, best: np.ndarray) -> float:
        """Return the largest of the objective's error and the violations, relative."""
        least = self.value(best)
        errors = [
            [abs(self.value(x) - least) / max(abs(least), 1)],
            abs(self.E @ x - self.e) / np.maximum(abs(self.E) @ abs(x), 1),
            (self.G @ x - self.g) / np.maximum(abs(self.G) @ abs(x), 1),
            np.maximum(self.lower - x, x - self.upper) / np.maximum(abs(x), 1),
        ]
        return float(np.concatenate(errors).max())


def clarabel(programs: list[Program]) -> Run:
    """Clarabel's interior-point method with default settings, in a loop."""
    import clarabel as solver

    def conic(p: Program) -> tuple[Any, ...]:
        identity = sp.eye(len(p.q))
        rows = sp.vstack([p.E, p.G, identity, -identity], format="csr")
        sides = np.concatenate([p.e, p.g, p.upper, -p.lower])
        kept = np.isfinite(sides)
        cones = [
            solver.ZeroConeT(len(p.e)),
            solver.NonnegativeConeT(int(kept.sum()) - len(p.e)),
        ]
        return sp.triu(p.P, format="csc"), p.q, rows[kept].tocsc(), sides[kept], cones

    settings, problems = solver.DefaultSettings(), [conic(p) for p in programs]
    settings.verbose = False
    return lambda: _stacked(
        [solver.DefaultSolver(*problem, settings).solve().x for problem in problems]
    )


def daqp(programs: list[Program]) -> Run:
    """DAQP's dense active-set method, in a loop. The programs have no equalities."""
    from daqp import solve

    def dense(p: Program) -> tuple[np.ndarray, ...]:
        upper, lower = np.r_[p.upper, p.g], np.r_[p.lower, np.full(len(p.g), -1e30)]
        sense = np.zeros(len(upper), dtype=np.int32)
        return p.P.toarray("C"), p.q, p.G.toarray("C"), upper, lower, sense

    problems = [dense(p) for p in programs]
    return lambda: _stacked([solve(*problem)[0] for problem in problems])


def highs(programs: list[Program]) -> Run:
    """SciPy's HiGHS, in a loop. The programs are linear, with E x = e and x >= 0."""
    return lambda: _stacked([linprog(p.q, A_eq=p.E, b_eq=p.e).x for p in programs])


def _stacked(points: list[Any]) -> torch.Tensor:
    return torch.from_numpy(np.array(points))
