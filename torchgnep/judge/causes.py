"""The likely reason why a sample was not solved, and the remedy for that reason."""

import torch
from torch import Tensor

from torchgnep.linalg.curvature import negative_direction
from torchgnep.model.layout import listed
from torchgnep.problem.problem import Problem
from torchgnep.structure.derivatives import GraphJacobian, lacks_derivative

# With fewer iterations than this, a failure says little about the game.
_FAIR_TRIAL = 100
# A residual within this many eps may be rounding error, grown by poor conditioning.
_ROUNDING = 1e5
# The symmetric part of the Jacobian is searched for so many steps, with this margin.
_STEPS, _MARGIN = 30, 1e-4


def likely_causes(
    problem: Problem,
    z: Tensor,
    residuals: Tensor,
    iterations: Tensor,
    limit: int,
    failed: Tensor,
) -> list[tuple[Tensor, str]]:
    """Sort the ``failed`` samples, (B, 1), by their likely cause.

    Args:
        problem: The game.
        z: (B, n + m), the best point.
        residuals: (B, 3), its feasibility, optimality and complementarity.
        iterations: (B, 1), those that were used.
        limit: The most that could be.
        failed: The samples that stalled or ran out of iterations.
    """
    worst, dtype = residuals.amax(-1, keepdim=True), z.dtype
    rounding = _ROUNDING * torch.finfo(dtype).eps
    ran_out = iterations >= limit
    had_time = ~ran_out | (iterations >= _FAIR_TRIAL)
    wider = (
        "Use float64, or a looser tol"
        if dtype == torch.float32
        else "Use a looser tol, or rescale the game"
    )
    causes = [
        (
            had_time & bool(problem.kinks),
            f"the answer may lie on a kink of {listed(sorted(problem.kinks))}, "
            "which the solver cannot handle there. Write it with abs, relu, max or a "
            "norm, outside of scripted code, or smooth it. For a large network, take "
            "AMPAL.fixed(steps)",
        ),
        (
            had_time & (worst <= rounding),
            f"the precision of {str(dtype)[6:]} is exhausted. {wider}",
        ),
        (
            had_time & (residuals[:, :1] > rounding) & _stays_violated(problem, z),
            "the constraints are still violated, so they may contradict each other, or "
            "may not be convex. Relax one, or pass a feasible start",
        ),
        (
            had_time & _is_not_monotone(problem, z),
            "the game is not monotone, so the players may chase each other. Pass "
            "another start, or add a strongly convex cost or a temperature",
        ),
        (
            ran_out & problem.has_network,
            "the iterations ran out. Raise max_iterations, or pass a start, or take "
            "AMPAL.fixed(steps) if an approximate answer will do",
        ),
        (ran_out, "the iterations ran out. Raise max_iterations, or pass a start"),
        (
            ~ran_out,
            "progress stalled. Check that the forces are continuous, or pass a start",
        ),
    ]
    found = []
    for applies, text in causes:
        if (applies := applies & failed).any():
            found.append((applies, text))
            failed = failed & ~applies
    return found


def conflicting_constraints(problem: Problem, z: Tensor, failed: Tensor) -> list[str]:
    """Name the hard constraints violated or priced where ``failed``, (B, 1)."""
    (x, multipliers), rows = problem.split(z), problem.rows
    is_involved = (rows.violation(rows.values(x)) != 0) | (rows.hard(multipliers) != 0)
    spans = rows.layout.slices.items()
    return [name for name, own in spans if (is_involved[:, own] & failed).any()]


def _stays_violated(problem: Problem, z: Tensor) -> Tensor:
    """Tell where the rows push much harder than the costs do, yet are not met."""
    x, multipliers = problem.split(z)
    if not problem.m:
        return torch.zeros_like(z[:, :1], dtype=torch.bool)
    violated = problem.rows.violation(problem.rows.values(x)) != 0
    return (violated & (multipliers != 0)).any(-1, keepdim=True)


class _Whole:
    """All variables as one block."""

    def sums(self, v: Tensor) -> Tensor:
        return v.sum(-1, keepdim=True)

    def spread(self, v: Tensor) -> Tensor:
        return v


def _is_not_monotone(problem: Problem, z: Tensor) -> Tensor:
    """Tell where the symmetric part of the pseudo-gradient's Jacobian is indefinite."""
    with torch.enable_grad():
        x = problem.split(z)[0].detach().requires_grad_()
        graph = GraphJacobian(problem.gradient(x), x)
    start = problem.noise(0).expand_as(x)
    try:
        size = graph.transposed(start).abs().amax(-1, keepdim=True)

        def product(v: Tensor) -> Tensor:
            return (graph.product(v) + graph.transposed(v)) / size

        return negative_direction(product, start, _Whole(), _MARGIN, _STEPS).any(
            -1, keepdim=True
        )
    except RuntimeError as error:
        if not lacks_derivative(error):
            raise
        return torch.zeros_like(z[:, :1], dtype=torch.bool)
