"""What the published algorithms need to know of the constraints' Jacobian."""

import torch
from torch import Tensor

from torchgnep.linalg.batched import largest, length
from torchgnep.problem.problem import Problem
from torchgnep.solvers.amp.mirror_prox import CompositeVI
from torchgnep.solvers.amp.steps import AdaptiveRule, AmpState, amp_step
from torchgnep.structure.derivatives import GraphJacobian

_POWER_STEPS = 100
# Power iteration approaches a norm from below.
_NORM_MARGIN = 1.02
_RESTARTS, _STEPS_PER_RESTART = 40, 25


class _Forces:
    """The linear map K from multipliers to forces at ``x``, and its transpose."""

    def __init__(self, problem: Problem, x: Tensor, weighted: bool) -> None:
        with torch.enable_grad():
            values, pull = problem.rows.linearize(x.detach().requires_grad_())
            multipliers = torch.zeros_like(values, requires_grad=True)
            jacobian = GraphJacobian(pull(multipliers, weighted), multipliers)
        self._pull, self._weighted = problem.rows.linearize(x)[1], weighted
        self.transposed = jacobian.transposed

    def __call__(self, multipliers: Tensor) -> Tensor:
        return self._pull(multipliers, self._weighted)


def penalty_lipschitz(problem: Problem, x: Tensor, penalties: Tensor) -> Tensor:
    """Return a Lipschitz constant, (B, 1), of the penalty's force for linear rows.

    It is ``|K sqrt(rho)| |sqrt(rho) J|``, where K is J.T with the players' weights.
    """
    constant = torch.full_like(x[:, :1], _NORM_MARGIN if problem.m else 0)
    for weighted in (False, True) if problem.m else ():
        forces = _Forces(problem, x, weighted)
        v = problem.noise(0).expand_as(x)
        for _ in range(_POWER_STEPS):
            v = forces(penalties * forces.transposed((v / length(v)).nan_to_num(0)))
        constant = constant * length(v).sqrt()
    return constant


def least_squares_multipliers(problem: Problem, x: Tensor, gradient: Tensor) -> Tensor:
    """Return the multipliers, (B, m), that minimise ``|gradient + K @ multipliers|``.

    Those of inequalities are nonnegative, and 0 where the row is slack at ``x``. This
    is a convex problem, so AMP solves it, with F = 0 and without a matrix.
    """
    values, floor = problem.rows.values(x), problem.rows.floor
    is_slack = (values < 0) & (floor == 0)
    zeros = torch.zeros_like(values)
    if is_slack.all():
        return zeros
    forces = _Forces(problem, x, weighted=True)
    squares = problem.rows.squared_norms(x, torch.ones_like(x))[0]
    vi = CompositeVI(
        torch.zeros_like,
        lambda multipliers: forces.transposed(gradient + forces(multipliers)),
        lambda u, step: u.clamp(min=floor).masked_fill(is_slack, 0),
        squares.reciprocal().nan_to_num(1, 1),
    )
    one = torch.ones_like(x[:, :1])
    state, rule = AmpState.at(zeros, zeros, 0 * one, one), AdaptiveRule()
    for _ in range(_RESTARTS):
        before = state.average
        state = AmpState.at(before, zeros, state.lipschitz_f, state.lipschitz_g)
        for _ in range(_STEPS_PER_RESTART):
            state = amp_step(vi, rule, state)
        change = largest(state.average - before)
        if (change <= 100 * torch.finfo(x.dtype).eps * largest(before)).all():
            break
    return state.average
