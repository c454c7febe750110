"""Newton's method for small games, in which the compiled kernel takes each step.

A step solves the game's linear model with all its bounds (Josephy, 1979), so the active
set changes inside the kernel, at no cost in torch operations. The first step begins
with the opening's mirror-prox steps. There is no safeguard here: a sample whose steps
do not contract, or show that the game is not monotone, is left to the outer loop.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.jacobian.linear_model import LinearModel
from torchgnep.jacobian.linearization import Linearizer
from torchgnep.linalg.batched import largest
from torchgnep.solvers.budget import Budget
from torchgnep.solvers.newton.active_set import ROUNDING, TARGET
from torchgnep.solvers.newton.record import CONTRACTION

# From a start near a pole, as of 1 / x, each step only doubles the distance from it.
_MAX_STEPS = 24
# A change of the active set may swell the residual once.
_PATIENCE = 1

# Tells where a step from one model to the next contracted, and where to go on.
Guard = Callable[[LinearModel, LinearModel, Tensor], tuple[Tensor, Tensor]]


@dataclass
class Approach:
    """Where the steps have led.

    Attributes:
        model: The linear model at the last point.
        has_arrived: (B, 1), where that point may be a solution.
        scale: (B, N), which equilibrates the model before it.
        counts: (B, 2), the opening's steps and Newton's.
    """

    model: LinearModel
    has_arrived: Tensor
    scale: Tensor
    counts: Tensor


def approach(
    linearizer: Linearizer,
    w: Tensor,
    is_warm: Tensor,
    tol: float,
    budget: Budget,
    report: Callable[[Tensor], None] | None,
    guard: Guard,
) -> Approach:
    """Step from ``w``, (B, N). ``report`` is told the errors after each step."""
    conditions, dtype = (
        linearizer.conditions,
        linearizer.conditions.problem.template.dtype,
    )
    target = max(TARGET * tol, ROUNDING * torch.finfo(dtype).eps)
    model, going = LinearModel(linearizer, w), torch.ones_like(is_warm)
    steps = failures = torch.zeros_like(is_warm, dtype=torch.long)
    opening, was_close = None, ~going
    for _ in range(_MAX_STEPS):
        budget.newton_steps -= 1
        found = model.inequalities.solve(
            w, is_warm[:, 0] if opening is None else True, seconds=budget.seconds_left()
        )
        opening = found.counts[:, :1] if opening is None else opening
        going = going & found.finished[:, None]
        moved = conditions.retracted(torch.cat([found.x, found.y], 1))
        if dtype != w.dtype:  # The point that is judged must be the one returned.
            moved = moved.to(dtype).to(w.dtype)
        w, last, steps = moved.where(going, w), model, steps + going
        model = LinearModel(linearizer, w, last)
        if report is not None:
            report(model.errors)
        error = model.errors.amax(-1, keepdim=True)
        is_close = error <= tol
        going = going & ~((error <= target) | (is_close & was_close))
        if not going.any():
            break
        contracts, is_monotone = guard(last, model, found.scale)
        failures, was_close = failures + ~(contracts | is_close), is_close
        going = going & (failures <= _PATIENCE) & (is_monotone | is_close)
        if budget.is_spent() or not going.any():
            break
    assert opening is not None
    return Approach(model, is_close, found.scale, torch.cat([opening, steps], 1))


def went_well(
    last: LinearModel, model: LinearModel, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """Tell, (B, 1), where the step cut the residual, and where forces rose along it."""
    conditions = model.conditions
    w = torch.stack([last.at.w, model.at.w])
    forces = torch.stack([last.at.value, model.at.value])
    moves = (forces * scale.square()).clamp_(w - conditions.upper, w - conditions.lower)
    before, after = largest(moves.div_(scale))
    work = w.diff(dim=0)[0] * forces.diff(dim=0)[0]
    rounding = torch.finfo(conditions.problem.template.dtype).eps ** 0.5
    is_monotone = work.sum(-1, keepdim=True) >= -rounding * work.abs().sum(-1, True)
    return after < CONTRACTION * before, is_monotone
