"""Refuses callbacks whose derivatives would silently be wrong, at a given point."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchgnep.callbacks.calls import Callbacks, Values, is_out_of_memory
from torchgnep.callbacks.points import noise
from torchgnep.callbacks.trace import Trace
from torchgnep.linalg.batched import dot, largest, length
from torchgnep.model.domains import is_custom

# The share of a finite difference that autograd may leave unexplained.
_SLOPE_TOLERANCE = {torch.float64: 1e-2, torch.float32: 1e-1}
# The weights of results are so many different powers of two.
_PERIOD = 17

Function = Callable[[Tensor], Tensor]


def audit_mixing(trace: Trace, x: Tensor, samples: bool = True) -> None:
    """Check at ``x``, (B, n), that no result reads another sample, or another member.

    One backward pass serves all members and samples only if result i reads row i
    alone. Then weighting result i scales gradient i and nothing else; with powers of
    two as weights this holds without rounding. If ``samples`` is false, the
    ``gradient=`` callbacks are left out, as autograd cannot follow them.
    """
    callbacks, batch = trace.callbacks, len(x)
    game = callbacks.game
    if not trace.may_mix or (batch == 1 and not game._populations):
        return
    with torch.enable_grad():
        point = x.detach().requires_grad_()
        values, results = game._layout.split(point), {}
        for name, player in game.players.items():
            role = f"cost of player {name!r}"
            if player.cost is not None and name in game._populations:
                own = values[name].view_as(values[name])
                results[role] = callbacks.cost(name, values, own)
                if mixes(results[role].flatten(), own, batch):
                    raise ValueError(
                        f"In population {name!r}, a member's cost reads other members "
                        "(or other samples) directly, which would give a wrong "
                        f"equilibrium. Read them through x.total({name!r}), with "
                        f"weights if need be.{_hints(trace)}"
                    )
        if batch == 1:
            return
        functions = callbacks.costs() | callbacks.constraints()
        functions |= callbacks.gradients() if samples else {}
        results |= {r: f(values) for r, f in functions.items() if r not in results}
        results |= {r: f(point) for r, f in _projections(callbacks, x).items()}
        parts = {role: result.reshape(batch, -1) for role, result in results.items()}
        if parts and mixes(torch.cat(list(parts.values()), -1), point, batch):
            roles = [role for role, part in parts.items() if mixes(part, point, batch)]
            raise ValueError(
                f"The {(roles or list(parts))[0]} mixes the samples of the batch. "
                "Index "
                "and reduce along the last axes alone, as in x[..., 0] and "
                f".sum(dim=-1).{_hints(trace)}"
            )


def mixes(result: Tensor, variable: Tensor, batch: int) -> bool:
    """Tell whether a row of ``result`` reads another row of ``variable``.

    Both have equally many rows: one for each sample, or for each of its members.
    """
    if (count := len(result)) == 1 or not result.requires_grad:
        return False
    result = result.reshape(count, -1)
    members = torch.arange(count // batch, device=result.device)
    samples = torch.arange(batch, device=result.device)[:, None]
    exponents = members + members // _PERIOD + 5 * samples + samples // _PERIOD
    weights = torch.exp2((exponents % _PERIOD).to(result.dtype)).view(-1, 1)
    seed = noise(result.shape[1], 0, result).expand_as(result)
    plain, weighted = (
        torch.autograd.grad(result, variable, v, retain_graph=True, allow_unused=True)[
            0
        ]
        for v in (seed, seed * weights)
    )
    if plain is None or weighted is None:
        return False
    plain, info = plain.reshape(count, -1), torch.finfo(result.dtype)
    error = length(torch.addcdiv(plain, weighted.reshape(count, -1), weights, value=-1))
    error.nan_to_num_(0, 0)  # The weights can make a steep cost overflow.
    return bool((error > 100 * info.eps * length(plain) + info.tiny**0.5).any())


def _hints(trace: Trace) -> str:
    of_networks = (
        " x.call splits any input that begins with the batch_shape among the samples: "
        "expand one that they share to (*batch_shape, ...)."
    )
    of_norms = " Batch normalisation mixes its inputs until you call .eval() on it."
    has_norms = "batch_norm" in trace.operations
    return of_networks * bool(trace.callbacks.game._modules) + of_norms * has_norms


def _projections(callbacks: Callbacks, x: Tensor) -> dict[str, Function]:
    """Return the user's projections by role, as functions of a point near ``x``.

    They move it outside their sets first, where a projection does something.
    """
    layout = callbacks.game._layout

    def project(name: str, point: Tensor) -> Tensor:
        move = 2 * largest(x).clamp(min=1) * noise(layout.size, 2, x)
        return callbacks.prox(name, layout.split(point + move)[name], None)

    return {
        f"projection of player {name!r}": partial(project, name)
        for name, player in callbacks.game.players.items()
        if is_custom(player.domain)
    }


def audit_projections(callbacks: Callbacks, u: Tensor) -> str:
    """Return why a user's projection has no true derivative at ``u``, (B, n), or ''."""
    layout = callbacks.game._layout
    other = u + largest(u).masked_fill_(largest(u) == 0, 1) * noise(layout.size, 1, u)

    def project(name: str, point: Tensor) -> Tensor:
        return callbacks.prox(name, layout.split(point)[name], None)

    for name, player in callbacks.game.players.items():
        function = partial(project, name)
        if is_custom(player.domain) and not _slope_matches(function, u, other):
            return (
                f"The projection of player {name!r} is partly detached from x, so "
                "the gradient of the equilibrium would be wrong. Write it without "
                ".detach(), .item(), no_grad and NumPy."
            )
    return ""


def audit_hiding(
    callbacks: Callbacks, operator: Function, x: Tensor, other: Tensor
) -> str:
    """Compare autograd with finite differences, from ``x`` towards ``other``.

    Raises:
        ValueError: If a cost or a constraint hides part of x from autograd.

    Returns:
        A complaint if only the derivative of ``operator`` is wrong, or ''. Such a game
        can be solved, but not differentiated.
    """
    game, split = callbacks.game, callbacks.game._layout.split

    def is_hiding(function: Callable[[Values], Tensor]) -> bool:
        return not _slope_matches(lambda v: function(split(v)), x, other)

    def complaint(role: str, function: Callable[[Values], Tensor]) -> str:
        first, second = (function(split(x)).nan_to_num() for _ in range(2))
        if not torch.equal(first, second):
            raise ValueError(
                f"The {role} changes from call to call, as spectral_norm makes it do "
                "in training mode. Call .eval() on its modules for the solve."
            )
        return (
            f"The {role} is partly detached from x, so derivatives through it would be "
            "wrong. Remove .detach(), .data, .item() and NumPy: rivals are held fixed "
            "for you, and a population reads its members through x.total(name)."
        )

    for role, function in (callbacks.costs() | callbacks.constraints()).items():
        if is_hiding(function):
            raise ValueError(complaint(role, function))
    for role, gradient in callbacks.gradients().items():
        if is_hiding(gradient):
            return complaint(role, gradient)
    if _slope_matches(operator, x, other):
        return ""
    # A steep cost hides what its rivals do to it, unless its own variable stays.
    for name, player in game.players.items():
        of_rivals = partial(callbacks.cost, name, own=split(x)[name])
        if player.cost is not None and is_hiding(of_rivals):
            return complaint(f"cost of player {name!r}", of_rivals)
    return (
        "A cost or a constraint cannot be differentiated twice, which the gradient of "
        "an equilibrium needs. If it solves a game of its own, give that solver "
        "backward=Implicit(order=2). Else write the backward of its autograd.Function "
        "with differentiable operations, and without once_differentiable."
    )


def _slope_matches(function: Function, x: Tensor, other: Tensor) -> bool:
    eps = torch.finfo(x.dtype).eps
    move = eps ** (1 / 3) * (other - x)
    ends, slopes = [], []
    for end in (x, x + move):
        point = end.detach().requires_grad_()
        with torch.enable_grad():
            try:
                value = function(point).reshape(len(x), -1)
                weights = noise(value.shape[-1], 0, x)
                summed = (value * weights).sum() + 0 * point.sum()
                (slope,) = torch.autograd.grad(summed, point)
            except RuntimeError as fault:  # Such as .numpy() on a tensor with a graph.
                if is_out_of_memory(fault):
                    raise
                return False
        ends.append(value.detach())
        slopes.append(dot(slope, move))
    change = ends[1] - ends[0]
    error = dot(change, weights) - (slopes[0] + slopes[1]) / 2
    # Where a kink lies between the two ends, their slopes differ by as much.
    allowed = (slopes[0] - slopes[1]).abs() + 100 * eps * length(ends[0])
    return not (
        error.abs() > allowed + _SLOPE_TOLERANCE[x.dtype] * length(change)
    ).any()
