"""Checks that a solution has the derivatives which autograd is about to give it."""

import math

import torch
from torch import Tensor

from torchgnep.linalg.batched import largest
from torchgnep.model.layout import listed
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import Scale
from torchgnep.structure.derivatives import GraphJacobian, lacks_derivative

# A jump is told from a slope by two moves, of which one is this many times as long.
_LONGER = 64.0


def smooth_point(
    problem: Problem, z: Tensor, scale: Scale, solved: Tensor
) -> tuple[Tensor, list[tuple[Tensor, str]]]:
    """Return the point at which to differentiate, and doubtful samples with reasons.

    Autograd gives NaN at some points where the derivative exists, as for a slack row
    with a norm at 0. A point that is off by the square root of eps is then used.
    """
    doubts = []
    if not problem.is_affine or problem.region.custom:
        x, multipliers = problem.split(z)
        lower, upper = problem.region.bounds()
        inside = solved & (x > lower) & (x < upper)
        if (broken := _is_undefined(problem, z, scale, inside)[0]).any():
            sizes = torch.where(
                x == 0, largest(x).masked_fill_(largest(x) == 0, 1), x.abs()
            )
            nudge = (
                math.sqrt(torch.finfo(x.dtype).eps) * sizes * problem.noise(1) * inside
            )
            z = problem.join(
                torch.where(broken, problem.region.project(x + nudge), x), multipliers
            )
            broken, culprit = _is_undefined(problem, z, scale, inside)
            doubts += [
                (
                    broken,
                    f"autograd gives {culprit} no finite derivative at the "
                    "solution. Write it with operations that are smooth there",
                )
            ]
        if problem.kinks:
            names = listed(sorted(problem.kinks))
            doubts += [
                (
                    _is_on_kink(problem, z, inside),
                    f"the solution lies on a kink of {names}, which the solver "
                    "cannot handle there. Write it with abs, relu, max or a norm, "
                    "outside of scripted code, or smooth it. For a large network, "
                    "take AMPAL.fixed(steps)",
                )
            ]
    return z, [(samples, reason) for samples, reason in doubts if samples.any()]


def _is_undefined(
    problem: Problem, z: Tensor, scale: Scale, inside: Tensor
) -> tuple[Tensor, str]:
    """Tell where a derivative in the variables ``inside`` is not finite, and whose."""
    region, n = problem.region, problem.n
    with torch.enable_grad():
        point = z.detach().requires_grad_()
        value = problem.operator(point)
        graphs = {"a cost or a constraint": GraphJacobian(value, point)}
        if region.custom:
            step = scale.metric[:, :n]
            u = torch.addcmul(
                z[:, :n], step, value[:, :n].detach(), value=-1
            ).requires_grad_()
            name = f"the domain of {listed(region.custom)}"
            graphs[name] = GraphJacobian(region.project_custom(u, step), u)
    broken, culprit = torch.zeros_like(inside[:, :1]), ""
    for name, graph in graphs.items():
        try:
            slopes = graph.transposed(z.new_ones(len(z), graph.shape[0]))[:, :n]
        except RuntimeError as error:
            if not lacks_derivative(error):
                raise
            continue
        if (found := (inside & ~slopes.isfinite()).any(-1, keepdim=True)).any():
            broken, culprit = broken | found, name
    return broken, culprit


def _is_on_kink(problem: Problem, z: Tensor, inside: Tensor) -> Tensor:
    """Tell where a force jumps: across a short move it changes as across a long one."""
    x, multipliers = problem.split(z)
    move = (
        TOLERANCE[x.dtype] * torch.where(x == 0, 1, x.abs()) * problem.noise(0) * inside
    )

    def change(length: float) -> Tensor:
        ends = (problem.region.project(x + sign * length * move) for sign in (1, -1))
        ahead, behind = (problem.forces(end, multipliers)[0] for end in ends)
        return (ahead - behind).abs_().masked_fill_(~inside, 0)

    short, long = change(1), change(_LONGER)
    rounding = math.sqrt(torch.finfo(x.dtype).eps) * largest(
        problem.gradient(x) * inside
    )
    return (
        (short > long / 2) & (short > rounding) & (short > largest(long) / _LONGER)
    ).any(-1, keepdim=True)
