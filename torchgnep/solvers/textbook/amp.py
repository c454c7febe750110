"""Accelerated mirror-prox on its own."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchgnep.model.domains import Box, Domain
from torchgnep.solvers.amp.mirror_prox import CompositeVI
from torchgnep.solvers.amp.steps import AmpState, amp_step
from torchgnep.solvers.textbook.checks import check_count, check_number
from torchgnep.solvers.textbook.rules import theorem_rule

Map = Callable[[Tensor], Tensor]


def amp(
    operator: Map,
    start: Tensor,
    *,
    steps: int,
    lipschitz_f: float,
    gradient: Map | None = None,
    lipschitz_g: float | None = None,
    modulus: float = 0.0,
    domain: Domain | None = None,
    keep_iterates: bool = False,
) -> Tensor:
    """Seek z in Z with ``(v - z) @ (F(z) + grad G(z)) >= 0`` for all v in Z.

    F is monotone and G is convex. If Z has the diameter D, then after t steps the gap
    ``max over v in Z of G(z) - G(v) + (z - v) @ F(v)`` is at most

        (16 L_G / (t (t + 1)) + 12 L_F / t) D**2      if mu = 0,
        (1 - a)**t (L_F + (L_G + mu) / 2) D**2        if mu > 0,

    with ``a = min(mu / L_F, sqrt(mu / L_G)) / 4``. There is no stopping test and no
    status: the bounds hold if the constants do. Autograd records every step.

    Args:
        operator: F. It keeps the shape of its argument.
        start: ``(..., n)``. It is projected onto Z.
        steps: t. Each step evaluates F twice, and the gradient of G once.
        lipschitz_f: L_F, a Lipschitz constant of F.
        gradient: The gradient of G. By default G = 0: the extragradient method.
        lipschitz_g: L_G, a Lipschitz constant of ``gradient``.
        modulus: mu, by which F is strongly monotone.
        domain: Z; by default all of space.
        keep_iterates: Whether to return the points after 0, 1, ..., t steps,
            stacked along a new first axis.

    Returns:
        The aggregated point, shaped as ``start``.
    """
    if not (isinstance(start, Tensor) and start.is_floating_point()):
        raise TypeError(f"start is {start!r:.60}. Pass a floating-point tensor.")
    if (gradient is None) != (lipschitz_g is None):
        raise ValueError("Pass gradient= and lipschitz_g= together, or neither.")
    check_count("steps", steps, least=0)
    check_number("lipschitz_g", lipschitz_g or 0.0, least=0)
    check_number("lipschitz_f", lipschitz_f, least=0)
    check_number("modulus", modulus, least=0)
    if not (lipschitz_f or lipschitz_g):
        raise ValueError("All Lipschitz constants are 0. Pass a positive lipschitz_f.")
    rule, region = theorem_rule(lipschitz_f, modulus), _checked(domain, start)

    one = start.new_ones(())
    vi = CompositeVI(
        partial(_call, "operator", operator),
        None if gradient is None else partial(_call, "gradient", gradient),
        region._prox,
        one,
    )
    point = region.project(start)
    constants = lipschitz_f * one, (lipschitz_g or 0.0) * one
    state = AmpState.at(point, vi.operator(point), *constants)
    iterates = [point]
    for _ in range(steps):
        state = amp_step(vi, rule, state)
        if keep_iterates:
            iterates.append(state.average)
    return torch.stack(iterates) if keep_iterates else state.average


def _checked(domain: Domain | None, start: Tensor) -> Domain:
    if not isinstance(domain, Domain | None):
        raise TypeError(f"domain is {domain!r}. Pass a Domain, such as Box(0, 1).")
    domain = domain or Box()
    shape = tuple(start.shape)
    empty = (why for where, why in domain._emptiness(shape) if where.any())
    if fault := domain._fault(shape[:-1], shape[-1:]) or next(empty, ""):
        raise ValueError(f"The {type(domain).__name__} {fault}")
    return domain


def _call(role: str, function: Map, z: Tensor) -> Tensor:
    value = function(z)
    if not isinstance(value, Tensor) or value.shape != z.shape:
        seen = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(
            f"The {role} returned {seen}. Return a tensor shaped as its argument, "
            f"{tuple(z.shape)}."
        )
    return value.to(z.dtype)
