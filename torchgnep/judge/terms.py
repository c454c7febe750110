"""The sizes of the terms that make up each force and each row, at one point."""

from functools import cached_property

import torch
from torch import Tensor

from torchgnep.linalg.matrices import Matrix
from torchgnep.problem.field import AffineField
from torchgnep.problem.precision import widest
from torchgnep.problem.problem import Problem
from torchgnep.structure.derivatives import GraphJacobian, lacks_derivative

# A secant stands in for a missing derivative over this share of each entry.
_SECANT = 1e-3
# Rounding error is looked for in moves of this many lengths, each so much longer.
_RUNGS, _RUNG_RATIO = 14, 4.0
# The search ends for an entry once so many moves in a row have followed its slope.
_SMOOTH_RUNGS = 3


class Terms:
    """The game's forces and rows at z, and lower bounds on the sizes of their terms.

    With H and J the derivatives of the forces and the rows, those sizes are |H| |x|,
    |J| |x| and |J|.T |lam|. A product with signs on the entries may understate a size,
    but never overstates one. From the second probe on, matrices give them exactly.

    Attributes:
        x: (B, n). All results are in float64 if the device has it.
        multipliers: (B, m).
        own_force: F, (B, n).
        force: ``F + J.T @ lam``, (B, n).
        rows: g, (B, m).
    """

    def __init__(self, problem: Problem, z: Tensor) -> None:
        self.problem, self._dtype = problem, widest(z)
        self._x, self._multipliers = x, multipliers = problem.split(z)
        self._is_smooth = not problem.gradient_fault
        with torch.set_grad_enabled(not problem.is_affine):
            self._point = x if problem.is_affine else x.detach().requires_grad_()
            own_force = problem.gradient(self._point)
            rows, self._pull = problem.rows.linearize(self._point)
            force = (
                own_force + self._pull(multipliers, True) if problem.m else own_force
            )
            self._value = problem.join(force, rows)
        self.x, self.multipliers, self.own_force, self.force, self.rows = (
            v.detach().to(self._dtype) for v in (x, multipliers, own_force, force, rows)
        )

    def pull(self, multipliers: Tensor) -> Tensor:
        """Return the force of these multipliers, (B, n)."""
        return self._pull(multipliers.to(self._x), True).detach().to(self._dtype)

    def of_variables(self, sizes: Tensor, probe: int) -> tuple[Tensor, Tensor]:
        """Return ``|H| @ sizes`` and ``|J| @ sizes``."""
        if self.problem.is_affine:
            matrices = self._magnitudes if probe else self._matrices
            parts = [A.product(sizes.to(self._x)).abs_() for A in matrices]
            found = torch.cat(parts, -1).to(self._dtype)
        else:
            found = self.response(sizes * self._signs(probe, self.problem.n)).abs_()
        return self.problem.split(found.nan_to_num_(0, 0))

    def of_multipliers(self, sizes: Tensor, probe: int) -> Tensor:
        """Return ``|J|.T @ sizes``, with the players' weights."""
        problem = self.problem
        if not (problem.is_affine and probe):
            return (
                self.pull(sizes * self._signs(probe + 1, problem.m))
                .abs()
                .nan_to_num_(0, 0)
            )
        total = torch.zeros_like(self.x)
        parts = problem.rows.split(sizes.to(self._x))
        for group, A, part in zip(
            problem.rows.groups, self._magnitudes[1:], parts, strict=True
        ):
            if group.ownership is not None:
                A = A.with_values(group.ownership.felt(A).values.abs())
            total += A.transposed(part) * (
                1.0 if group.weights is None else group.weights
            )
        return total

    def spread_in_simplices(self) -> Tensor | None:
        """Return how far forces and their terms differ within each simplex, (B, n)."""
        problem, spread = self.problem, self.problem.region.spread_in_simplices
        if (of_forces := spread(self.own_force)) is None:
            return None
        of_terms = spread(self.response(self.x * problem.noise(0))[:, : problem.n])
        return (of_forces + of_terms).nan_to_num_(torch.inf, torch.inf)  # type: ignore[operator]

    def _signs(self, probe: int, size: int) -> Tensor | float:
        if not probe:
            return 1.0
        # With signs alone, the equal terms of x - y would cancel in half of the probes.
        noise = self.problem.noise(probe, size)
        return noise.sign() if probe % 2 else noise / noise.abs().max()

    @cached_property
    def _matrices(self) -> list[Matrix]:
        assert isinstance(self.problem.field, AffineField)
        rows = [group.jacobian(self._x) for group in self.problem.rows.groups]
        return [self.problem.field.M.fast, *filter(None, rows)]

    @cached_property
    def _magnitudes(self) -> list[Matrix]:
        return [A.with_values(A.values.abs()) for A in self._matrices]

    @cached_property
    def _graph(self) -> GraphJacobian:
        return GraphJacobian(self._value, self._point)

    def response(self, move: Tensor) -> Tensor:
        """Return how the forces and the rows change along ``move``, (B, n + m)."""
        move = move.to(self._x)
        if self.problem.is_affine:
            parts = [A.product(move) for A in self._matrices]
            return torch.cat(parts, -1).to(self._dtype)
        if self._is_smooth:
            try:
                return self._graph.product(move).to(self._dtype, copy=True)
            except RuntimeError as error:
                if not lacks_derivative(error):
                    raise
                self._is_smooth = False
        # The smaller of two secants, since one may cross a kink.
        ahead, behind = (self._change(sign * _SECANT * move)[0] for sign in (1, -1))
        return torch.where(ahead.abs() < behind.abs(), ahead, -behind) / _SECANT

    def _change(self, move: Tensor) -> tuple[Tensor, Tensor]:
        """Return the true change, and the part of ``move`` that the domains allow."""
        moved = self.problem.region.project(self._x + move)
        value = self.problem.join(*self.problem.forces(moved, self._multipliers))
        return (value - self._value.detach()).to(self._dtype), moved - self._x

    def rounding_error(self, tol: float) -> tuple[Tensor, Tensor]:
        """Return the error with which callbacks are seen to compute forces and rows.

        Large terms may cancel inside a callback, out of our sight. Over short moves
        its result then strays from its slope. Moves grow while that is so, but never
        beyond ``tol`` times the largest variable, or ``tol`` if that is below 1.
        """
        sizes, signs = self._x.abs(), self.problem.noise(1).sign()
        longest = tol * sizes.amax(-1, keepdim=True).clamp(min=1)
        error = torch.zeros_like(self._value, dtype=self._dtype)
        smooth = torch.zeros_like(error, dtype=torch.long)
        for rung in range(_RUNGS):
            move = torch.minimum(tol * _RUNG_RATIO**rung * sizes, longest)
            change, move = self._change(signs * move)
            expected = self.response(move)
            stray, expected = (change - expected).abs_(), expected.abs_()
            going = smooth < _SMOOTH_RUNGS
            error = error.fmax(torch.minimum(stray, expected) * going)
            smooth = (smooth + 1).masked_fill_(going & (4 * stray > expected), 0)
            if not (smooth < _SMOOTH_RUNGS).any():
                break
        return self.problem.split(error.nan_to_num_(0, 0))
