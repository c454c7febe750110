"""Refuses callbacks whose derivatives would silently be wrong."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgnep.linalg.batched import dot, length
from torchgnep.model.game import Game
from torchgnep.problem.callbacks import Callbacks, Values, is_out_of_memory
from torchgnep.problem.inspection import noise
from torchgnep.problem.selection import WatchedSwap

# The share of a finite difference that autograd may leave unexplained.
_SLOPE_TOLERANCE = {torch.float64: 1e-2, torch.float32: 1e-1}
# Data that is off by this share has no special entries, yet suits most callbacks.
_NUDGE = 0.01


def audit_mixing(callbacks: Callbacks, x: Tensor, period: int) -> None:
    """Check at ``x`` that each cost reads its own variable, and no result a fellow's.

    One backward pass serves all members and samples only if result i reads row i
    alone. Then weighting result i scales gradient i and nothing else; with powers of
    two as weights this holds without rounding. ``period`` is their number.
    """
    game, batch = callbacks.game, len(x)
    values = game._layout.split(x)
    with torch.enable_grad():
        for name, player in game.players.items():
            if player.cost is None:
                continue
            own = values[name].detach().requires_grad_()
            mixes = _mixes(callbacks.cost(name, values, own), own, batch, period)
            if mixes is None:
                raise ValueError(
                    f"The cost of player {name!r} does not depend on x[{name!r}], "
                    "or is detached from it. Compute it from that variable with torch "
                    "operations, without .detach(), .item() or NumPy; or pass "
                    "gradient= instead."
                )
            if mixes and name in game._populations:
                raise ValueError(
                    f"In population {name!r}, a member's cost reads other members (or "
                    "other samples) directly, which would give a wrong equilibrium. "
                    f"Read them through x.total({name!r}), with weights if need be."
                )
            if mixes:
                raise ValueError(_mixing_message(f"cost of player {name!r}", game))


def audit_samples(callbacks: Callbacks, x: Tensor, period: int) -> None:
    """Check likewise that no constraint and no ``gradient=`` callback mixes samples."""
    point = x.detach().requires_grad_()
    with torch.enable_grad():
        values = callbacks.game._layout.split(point)
        for role, function in (callbacks.constraints() | callbacks.gradients()).items():
            result = function(values).reshape(len(x), -1)
            summed = dot(result, noise(result.shape[-1], 0, x))
            if _mixes(summed, point, len(x), period):
                raise ValueError(_mixing_message(role, callbacks.game))


def passes_with_any_data(callbacks: Callbacks, data: list[Tensor], x: Tensor) -> bool:
    """Tell whether both audits pass when no entry of ``data`` is special.

    A zero or an identity in a learned matrix may hide a reading that the next training
    step brings out.
    """
    varied = _Varied(callbacks, data)
    try:
        values = callbacks.game._layout.split(x)
        results = [function(values) for function in varied.functions().values()]
        # Code that we cannot see into makes new tensors in each call.
        if len(varied.swap.used) < len(data):
            return False
        if not all(result.isfinite().all() for result in results):
            return False
        audit_mixing(varied, x, period=17)
        audit_samples(varied, x, period=17)
    except Exception:  # These numbers need not suit the callbacks.
        return False
    finally:
        varied.swap.rows.clear()  # They may be large.
    return True


class _Varied(Callbacks):
    """The same callbacks, on data that is a little off in every entry."""

    def __init__(self, given: Callbacks, data: list[Tensor]) -> None:
        super().__init__(given.game, given.template, given._adapter, given._needs)
        self.swap = WatchedSwap({id(tensor): _nudged(tensor) for tensor in data})

    def _run(self, callback: Callable[..., Any], *args: Any) -> Any:
        with self.swap:
            return callback(*args)


def _nudged(tensor: Tensor) -> Tensor:
    shares = _NUDGE * noise(tensor.numel(), 0, tensor).abs_().view(tensor.shape)
    return torch.where(tensor == 0, shares, tensor.detach() * (1 + shares))


def _mixes(result: Tensor, variable: Tensor, batch: int, period: int) -> bool | None:
    """Tell whether an entry reads another's rows; None if it reads no ``variable``."""
    if not result.requires_grad:
        return None

    def gradient(weights: Tensor) -> Tensor | None:
        return torch.autograd.grad(
            result, variable, weights, retain_graph=True, allow_unused=True
        )[0]

    plain, count = gradient(torch.ones_like(result)), result.numel()
    if plain is None or count == 1:
        return None if plain is None else False
    samples = torch.arange(batch, device=result.device)[:, None]
    members = torch.arange(count // batch, device=result.device)
    exponents = members + members // period + 5 * samples + samples // period
    weights = torch.exp2((exponents % period).to(result.dtype))
    weighted = gradient(weights.reshape(result.shape))
    assert weighted is not None
    plain, info = plain.reshape(count, -1), torch.finfo(result.dtype)
    error = length(
        torch.addcdiv(
            plain, weighted.reshape(count, -1), weights.reshape(-1, 1), value=-1
        )
    )
    error.nan_to_num_(0, 0)  # The weights can make a steep cost overflow.
    return bool((error > 100 * info.eps * length(plain) + info.tiny**0.5).any())


def _mixing_message(role: str, game: Game) -> str:
    of_networks = (
        " x.call splits any input that begins with the batch_shape among the samples: "
        "expand one that they share to (*batch_shape, ...)."
    )
    return (
        f"The {role} mixes the samples of the batch. Index and reduce along the last "
        "axes alone, as in x[..., 0] and .sum(dim=-1)."
    ) + of_networks * bool(game._modules)


def audit_hiding(
    callbacks: Callbacks, operator: Callable[[Tensor], Tensor], x: Tensor, other: Tensor
) -> str:
    """Compare autograd with finite differences, from ``x`` towards ``other``.

    Raises:
        ValueError: If a cost or a constraint hides part of x from autograd.

    Returns:
        A complaint if only the derivative of ``operator`` is wrong, or ''. Such a game
        can be solved, but not differentiated.
    """
    game = callbacks.game

    def is_hiding(function: Callable[[Values], Tensor]) -> bool:
        return not _slope_matches(lambda v: function(game._layout.split(v)), x, other)

    def complaint(role: str, function: Callable[[Values], Tensor]) -> str:
        first, second = (function(game._layout.split(x)).nan_to_num() for _ in range(2))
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
    return (
        "A cost or a constraint cannot be differentiated twice, which the gradient of "
        "an equilibrium needs. Write the backward of its autograd.Function with "
        "differentiable operations, and without once_differentiable."
    )


def _slope_matches(
    function: Callable[[Tensor], Tensor], x: Tensor, other: Tensor
) -> bool:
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
