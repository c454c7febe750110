"""Calls a game's callbacks on some samples of the batch alone.

A closure holds the data of the whole batch. We cannot reach into it, but we can swap
each such tensor for its chosen rows as it enters a torch operation. Shapes only
suggest which tensors those are, so each guess is checked against the whole batch.
"""

import heapq
from collections.abc import Callable
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn

from torchgnep.problem.adapter import Spy
from torchgnep.problem.callbacks import Callbacks
from torchgnep.problem.inspection import Spied, is_box, is_built_in, noise
from torchgnep.problem.selection import Selection, Swap, WatchedSwap

# Each guess costs a call on the chosen samples; all together, a few Newton steps.
_MAX_GUESSES = 48
# In units of eps: kernels round differently for batches of different sizes.
_ROUNDING = 256


def narrowed(callbacks: Callbacks, index: Tensor, x: Tensor) -> Callbacks | None:
    """Return the callbacks of the samples in ``index``, or None if they need all.

    The result has graphs in x alone. Its game has the domains of those samples, but
    still the matrices and the constraint weights of the whole batch.

    Args:
        callbacks: Those of B samples. They may be narrowed already.
        index: (S,), places in the flat batch.
        x: (B, n). The result is checked here, and at a second point.
    """
    if not callbacks.game.batch_shape or not len(index):
        return None
    try:
        points = [x.detach(), _elsewhere(callbacks, x.detach())]
        expected = [[part[index] for part in _results(callbacks, p)] for p in points]
        points = [point[index] for point in points]
        if isinstance(callbacks, _Narrowed):
            again = callbacks.again(index)
            return again if _reproduces(again, points, expected) else None
        selection = Selection(callbacks.game, index)
        batched = _batched_tensors(callbacks, selection, x.detach())
        if batched is None:
            return None
        return _search(callbacks, selection, batched, points, expected)
    except Exception:  # Such as NumPy in a callback. The whole batch still works.
        return None


class _Narrowed(Callbacks):
    """The callbacks of ``whole``, with the ``batched`` tensors cut to ``selection``."""

    def __init__(
        self, whole: Callbacks, selection: Selection, batched: list[Tensor]
    ) -> None:
        game = selection.game(whole.template)
        super().__init__(game, whole.template, whole._adapter, whole._needs)
        self._whole, self._selection, self._batched = whole, selection, batched
        self.swap = Swap({id(tensor): selection.rows(tensor) for tensor in batched})

    def again(self, index: Tensor) -> "_Narrowed":
        """Return the callbacks of some of these samples."""
        selection = Selection(self._whole.game, self._selection.index[index])
        return _Narrowed(self._whole, selection, self._batched)

    def _run(self, callback: Callable[..., Any], *args: Any) -> Any:
        if not self.swap.rows or is_built_in(getattr(callback, "__self__", None)):
            return callback(*args)
        with self.swap:
            result = callback(*args)
        return self.swap.rows.get(id(result), result)


class _Surveyed(Spied):
    """Leaves out the built-in domains, whose data needs no guessing."""

    def _run(self, callback: Callable[..., Any], *args: Any) -> Any:
        if is_built_in(getattr(callback, "__self__", None)):
            return args[0]
        return super()._run(callback, *args)


def _batched_tensors(
    callbacks: Callbacks, selection: Selection, x: Tensor
) -> list[Tensor] | None:
    """Return the captured tensors that may be batched; None if some may be unseen."""
    spy, values = Spy(callbacks.template), callbacks.game._layout.split(x)
    spy.know(*values.values())
    surveyed = _Surveyed(callbacks.game, callbacks.template, spy, callbacks._needs)
    for name, value in values.items():
        surveyed.prox(name, value, None)
    for function in surveyed.functions().values():
        function(values)
    if spy.branches:  # Another branch may read other tensors.
        return None
    return [t for t in spy.captured.values() if selection.may_be_batched(t)]


def _search(
    whole: Callbacks,
    selection: Selection,
    batched: list[Tensor],
    points: list[Tensor],
    expected: list[list[Tensor]],
) -> Callbacks | None:
    """Find the tensors whose first axis has the batch's size by chance: best first.

    A guess that fails is varied in each tensor that it swapped, the latest first.
    Variations of the guess that came the furthest are tried before all others.
    """
    weights = frozenset(id(t) for t in batched if isinstance(t, nn.Parameter))
    order = count()
    queue = [(-torch.inf, 0, next(order), s) for s in (weights, frozenset[int]())]
    tried: set[frozenset[int]] = set()
    while queue and len(tried) < _MAX_GUESSES:
        shared = heapq.heappop(queue)[-1]
        if shared in tried:
            continue
        tried.add(shared)
        guess = _Narrowed(whole, selection, [t for t in batched if id(t) not in shared])
        plain, watched = guess.swap, WatchedSwap(guess.swap.rows)
        guess.swap = watched
        if _reproduces(guess, points, expected):
            guess.swap = plain
            return guess
        for key in reversed(watched.used):
            rank = -watched.operations, len(shared), next(order)
            heapq.heappush(queue, (*rank, shared | {key}))
    return None


def _elsewhere(callbacks: Callbacks, x: Tensor) -> Tensor:
    """Return a point of the domains near ``x``, where fewer terms vanish."""
    layout, x = callbacks.game._layout, x.nan_to_num(0, 0, 0)
    moved = layout.split(x + 0.1 * (1 + x.abs()) * noise(layout.size, 2, x))
    with torch.no_grad():
        return layout.join({n: callbacks.prox(n, u, None) for n, u in moved.items()})


def _results(callbacks: Callbacks, x: Tensor) -> list[Tensor]:
    """Return all callbacks' results and one slope of them, each (B, any)."""
    game, point = callbacks.game, x.detach().requires_grad_()
    with torch.enable_grad():
        values = game._layout.split(point)
        results = [function(values) for function in callbacks.functions().values()]
        outside = game._layout.split(point + noise(x.shape[1], 3, x))
        results += [
            callbacks.prox(name, outside[name], x.new_ones(()))
            for name, player in game.players.items()
            if not is_box(player.domain)
        ]
        flat = torch.cat([x[:, :0], *(r.reshape(len(x), -1) for r in results)], -1)
    parts = [result.detach().reshape(len(x), -1) for result in results]
    if flat.requires_grad:  # The backward of a custom Function runs unswapped.
        weights = noise(flat.shape[1], 4, x).expand_as(flat)
        parts += torch.autograd.grad(flat, point, weights, materialize_grads=True)
    return parts


def _reproduces(
    callbacks: Callbacks, points: list[Tensor], expected: list[list[Tensor]]
) -> bool:
    try:
        found = [_results(callbacks, point) for point in points]
    except Exception:
        return False
    pairs = zip(zip(*found, strict=True), zip(*expected, strict=True), strict=False)
    return all(_agree(torch.stack(got), torch.stack(want)) for got, want in pairs)


def _agree(found: Tensor, expected: Tensor) -> bool:
    """Compare one result at both points, (2, S, k)."""
    if found.shape != expected.shape or not found.numel():
        return found.shape == expected.shape
    # An entry may be small by cancellation, above all at an equilibrium.
    size = expected.abs().nan_to_num(0, 0).amax(0)
    typical = size.sort(-1).values[:, size.shape[1] // 2, None]
    allowed = _ROUNDING * torch.finfo(found.dtype).eps * (size + typical)
    same = (found == expected) | (found.isnan() & expected.isnan())
    return bool((same | ((found - expected).abs() <= allowed)).all())
