"""Meets the kinks of a callback as it runs, in the order of their calls."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgnep.pytorch import private
from torchgnep.pytorch.rewrite import Arguments, Function, Options, Rewrite
from torchgnep.reductions.kinks.composites import COMPOSITES
from torchgnep.reductions.kinks.operations import ALIASES, KINKS, power
from torchgnep.reductions.kinks.supports import HINGE, Kink

# Is given a kink's number and the kink. Returns its result, or None for the true one.
Visit = Callable[[int, Kink], Tensor | None]

_PLAIN = {name: name for name in (*KINKS, *COMPOSITES, "pow")}
_PLAIN |= {alias: name for alias, name in ALIASES.items() if name in _PLAIN}
# All names under which torch reports an operation that has a rule.
NAMES = _PLAIN | {f"{alias}_": name for alias, name in _PLAIN.items()}
# Products and quotients, and how many of their operands they are linear in.
_SCALINGS = {"mul": 2, "__rmul__": 2, "div": 1, "true_divide": 1}


def intercepting(visit: Visit) -> Rewrite:
    """Return a context in which ``visit`` sees each kink, and may replace it."""
    return Rewrite(operations=_Interceptor(visit))


class _Interceptor:
    def __init__(self, visit: Visit) -> None:
        self._visit, self._count = visit, 0
        self._kink: Kink | None = None
        # By id: results, their versions, and the kinks that made them.
        self._made: dict[int, tuple[Tensor, int, Kink]] = {}

    def __call__(
        self, called: str, func: Function, args: Arguments, kwargs: Options
    ) -> Any:
        if called in _SCALINGS and self._made and not kwargs:
            return self._scaled(called, func, args)
        if called not in NAMES or not _is_real((*args, *kwargs.values())):
            return func(*args, **kwargs)
        options = {ALIASES.get(k, k): v for k, v in kwargs.items() if v is not None}
        options.pop("dtype", None)  # The solve has one dtype.
        in_place = options.pop("inplace", False) or called not in _PLAIN
        operands = (args[0].clone(), *args[1:]) if in_place else args
        self._kink = None
        if (result := self._rewritten(NAMES[called], operands, options)) is None:
            result = func(*args, **kwargs)
        elif in_place:
            result = args[0].copy_(result)
        if self._kink is not None:
            self._made[id(result)] = result, private.version(result), self._kink
        self._kink = None
        return result

    def _scaled(self, name: str, func: Function, args: Arguments) -> Any:
        """Note that ``c * abs(u)`` is ``abs(c * u)``, in case a power of it follows."""
        result = func(*args)
        for place in range(_SCALINGS[name]) if isinstance(result, Tensor) else ():
            if (kink := self._maker(args[place])) and kink.support is HINGE:
                operands = [*args[:place], kink.argument, *args[place + 1 :]]
                kink = replace(kink, argument=func(*operands))
                self._made[id(result)] = result, private.version(result), kink
        return result

    def _maker(self, tensor: Tensor) -> Kink | None:
        _, version, kink = self._made.get(id(tensor), (None, None, None))
        return kink if kink and version == private.version(tensor) else None

    def _rewritten(
        self, name: str, args: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        try:
            if name in COMPOSITES:
                with Rewrite(operations=self):
                    result = COMPOSITES[name](*args, **options)
                if result is not None or name not in KINKS:
                    return result
            if name == "pow":
                kink = power(self._maker(args[0]) if args else None, *args, **options)
            else:
                kink = KINKS[name](*args, **options)
        except TypeError:  # An argument that no rule has, such as out=.
            return None
        if kink is None:
            return None
        self._count += 1
        result, self._kink = self._visit(self._count, kink), kink
        return result


def _is_real(operands: tuple[Any, ...]) -> bool:
    tensors = [value for value in operands if isinstance(value, Tensor)]
    is_plain = all(t.layout == torch.strided and not t.is_complex() for t in tensors)
    return is_plain and any(tensor.is_floating_point() for tensor in tensors)


def unwrapped(tensor: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Return ``tensor`` with the axes that ``vmap`` hides in front, and the way back.

    A batch of networks runs under ``vmap``.
    """
    levels = []
    while private.is_batched(tensor):
        levels.append(private.level_of(tensor))
        tensor = private.remove_batch_dim(tensor, levels[-1], 1, 0)

    def wrapped(value: Tensor) -> Tensor:
        for level in reversed(levels):
            value = private.add_batch_dim(value, 0, level)
        return value

    return tensor, wrapped
