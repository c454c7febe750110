"""Calls the user's callbacks from a plain solve, as if their transforms were active.

A closure still holds the wrapped tensors. Each is swapped for its plain stand-in as it
enters a torch operation. The solve's leading axes are vmapped, so that a callback sees
the shapes that it was written for.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from functools import cache
from typing import Any

from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary

from torchgnep.model.domains import Domain
from torchgnep.model.game import Game
from torchgnep.model.profile import Profile
from torchgnep.pytorch import private
from torchgnep.pytorch.private import depth
from torchgnep.pytorch.rewrite import Rewrite, swapping
from torchgnep.transforms.captures import Capture
from torchgnep.transforms.inputs import StandIns

Hide = Callable[[Tensor], Tensor]


class Closure:
    """Runs one callback, with the stand-ins of the tensors that it captures."""

    def __init__(self, capture: Capture, stand_ins: StandIns) -> None:
        self._count = len(stand_ins.sizes)
        # The captured tensors are kept alive, so that their ids are not reused.
        self._captured = [(t, *stand_ins.of(t)) for t in capture.tensors]
        # The callback's own wrappers must lie above the levels of those it captures.
        # And only under some transform does a mode see an autograd.Function's inputs.
        self._depth = stand_ins.depth if capture.is_nested else None

    def __call__(self, call: Callable[[Hide], Any], variable: Tensor) -> Any:
        """Return ``call(hide)``; ``hide`` vmaps the leading axes of a variable."""
        sizes = list(variable.shape[: self._count])
        idle = [1] * ((self._depth or 0) - self._count - depth())
        # Randomness is let through here, so that the solver can name it.
        levels = [private.enter_vmap(size, "different") for size in sizes + idle]
        try:
            return self._run(call, levels[: self._count], sizes)
        finally:
            for _ in levels:
                private.leave_vmap()

    def _run(
        self, call: Callable[[Hide], Any], levels: list[int], sizes: list[int]
    ) -> Any:
        rows = {
            id(tensor): hide_axes(
                plain, [k for k, h in zip(levels, has, strict=True) if h]
            )
            for tensor, plain, has in self._captured
        }
        swap = swapping(rows) if self._depth is None else _DeepSwap(rows)
        with Rewrite(swap) if rows else nullcontext():
            result = call(lambda tensor: hide_axes(tensor, levels))
        if not isinstance(result, Tensor):
            return result
        return show_axes(rows.get(id(result), result), levels, sizes)


def hide_axes(tensor: Tensor, levels: list[int]) -> Tensor:
    """Hand leading axes to vmap, in an operation that the solver's own modes see."""
    if not levels:
        return tensor
    if has_torch_function_unary(tensor):
        return handle_torch_function(hide_axes, (tensor,), tensor, levels)
    for level in levels:
        tensor = private.add_batch_dim(tensor, 0, level)
    return tensor


def show_axes(tensor: Tensor, levels: list[int], sizes: list[int]) -> Tensor:
    """Undo ``hide_axes``."""
    if not levels:
        return tensor
    if has_torch_function_unary(tensor):
        return handle_torch_function(show_axes, (tensor,), tensor, levels, sizes)
    for level, size in zip(levels[::-1], sizes[::-1], strict=True):
        tensor = private.remove_batch_dim(tensor, level, size, 0)
    return tensor


class _DeepSwap:
    """A swap that reaches into the wrappers of a callback's own transforms."""

    def __init__(self, rows: dict[int, Tensor]) -> None:
        self.rows = rows
        self._depth = depth()
        self._wrappers: list[Tensor] = []

    def __call__(self, tensor: Tensor) -> Tensor:
        level = private.level_of(tensor)
        if level <= self._depth or id(tensor) in self.rows:
            return self.rows.get(id(tensor), tensor)
        inner: Tensor = private.unwrap(tensor)
        swapped: Tensor = self(inner)
        if swapped is inner:
            return tensor
        if private.is_batched(tensor):
            dim = private.batch_dim_of(tensor)
            swapped = private.add_batch_dim(swapped, dim, level)
        else:
            swapped = private.wrap_for_grad(swapped, level)
        # The callback may differentiate in this wrapper, so it must stay the same one.
        self._wrappers.append(tensor)
        self.rows[id(tensor)] = swapped
        wrapped: Tensor = swapped
        return wrapped


def plain_callback(
    callback: Callable[[Profile], Tensor], closure: Closure, game: Game
) -> Callable[[Profile], Tensor]:
    """Return a cost, a gradient or a constraint of ``game``, for the plain game."""

    def plain(x: Profile) -> Tensor:
        def call(hide: Hide) -> Tensor:
            profile = game._profile(_Hidden(x._values, hide), _Hidden(x._own, hide))
            profile._read = x._read
            return callback(profile)

        result: Tensor = closure(call, next(iter(x._values.values())))
        return result

    return plain


class _Hidden(Mapping[str, Tensor]):
    """Variables whose axes are hidden when they are first read."""

    def __init__(self, values: Mapping[str, Tensor], hide: Hide) -> None:
        self._values = values
        self._read = cache(lambda name: hide(values[name]))

    def __getitem__(self, name: str) -> Tensor:
        return self._read(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class PlainDomain(Domain):
    """A domain of the user's, for the plain game."""

    def __init__(self, domain: Domain, closure: Closure) -> None:
        self._domain = domain
        self._closure = closure

    def project(self, x: Tensor) -> Tensor:
        """Project each vmapped sample."""
        point: Tensor = self._closure(lambda hide: self._domain.project(hide(x)), x)
        return point

    def _prox(self, x: Tensor, step: Tensor) -> Tensor:
        def call(hide: Hide) -> Tensor:
            return self._domain._prox(hide(x), hide(step) if step.dim() else step)

        point: Tensor = self._closure(call, x)
        return point

    def _allowed(self, x: Tensor) -> Tensor | None:
        def call(hide: Hide) -> Tensor | None:
            allowed = self._domain._allowed(own := hide(x))
            return None if allowed is None else allowed.expand_as(own)

        found: Tensor | None = self._closure(call, x)
        return found
