"""Runs a step through ``torch.compile``, once for all games of the same structure.

Steps are closures over the user's callbacks, which are new objects with new tensors in
every training step. So the first call of a step is traced, with its backward passes,
into a graph whose inputs include every captured tensor. The text of that graph and the
shapes of its inputs then identify the compiled program.
"""

import threading
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchgnep.callbacks.calls import is_out_of_memory
from torchgnep.problem.problem import Work
from torchgnep.pytorch.tracing import Recording

# A tensor, or a dataclass of tensors.
_State = TypeVar("_State")
_Program = Callable[..., tuple[Tensor, ...]]

_MAX_PROGRAMS = 64
# Compiled programs, or why there is none. Keys and programs hold no data of any game.
_programs: dict[tuple[Any, ...], _Program | str] = {}
_compiling = threading.Lock()


def unchanged(function: Callable[[_State], _State]) -> Callable[[_State], _State]:
    """Return ``function``: what ``compiled=False`` does."""
    return function


class Compiler:
    """Compiles the steps of one solve. After a failure it warns and stays eager."""

    def __init__(self, work: Work) -> None:
        self.work = work
        self.has_failed = False

    def __call__(
        self, function: Callable[[_State], _State]
    ) -> Callable[[_State], _State]:
        """Return a faster ``function``, whose result is shaped as its argument."""
        return _Step(function, self)

    def give_up(self, reason: str) -> None:
        """Say why the solve goes on without compilation."""
        self.has_failed = True
        warnings.warn(
            f"compiled=True has no effect, and the solve runs eagerly: {reason}. It "
            "needs a C++ compiler, and callbacks that do not branch on their data.",
            RuntimeWarning,
            stacklevel=2,
        )


class _Step:
    """Traces its function in the first call, and runs the program in later ones."""

    def __init__(self, function: Callable[[Any], Any], compiler: Compiler) -> None:
        self._function, self._compiler = function, compiler
        self._trace: Recording | None = None
        self._text = ""
        self._program: _Program | None = None
        self._work = Work()

    def __call__(self, state: Any) -> Any:
        if self._compiler.has_failed:
            return self._function(state)
        if self._trace is None:
            return self._record(state)
        inputs = [*(part.contiguous() for part in _parts(state)), *self._trace.captured]
        if self._program is None:
            found = self._find_program(self._trace, state, inputs)
            if isinstance(found, str):
                self._compiler.give_up(found)
                return self._function(state)
            self._program = found
        self._compiler.work.gradient_evaluations += self._work.gradient_evaluations
        self._compiler.work.jacobian_products += self._work.jacobian_products
        return _rebuild(state, self._program(*inputs))

    def _record(self, state: Any) -> Any:
        work = self._compiler.work
        before = replace(work)
        # New objects, or the trace would take two equal inputs for one.
        inputs = [part.contiguous().detach() for part in _parts(state)]
        with Recording(inputs) as trace:
            result = self._function(_rebuild(state, inputs))
        self._trace, self._text = trace, trace.finish(_parts(result))
        self._work = Work(
            work.gradient_evaluations - before.gradient_evaluations,
            work.jacobian_products - before.jacobian_products,
        )
        if trace.branches:
            self._compiler.give_up("a callback or a projection branches on its data")
        return result

    def _find_program(
        self, trace: Recording, state: Any, inputs: list[Tensor]
    ) -> _Program | str:
        key = (self._text, *((t.shape, t.stride(), t.dtype, t.device) for t in inputs))
        with _compiling:
            if key not in _programs:
                if len(_programs) >= _MAX_PROGRAMS:
                    del _programs[next(iter(_programs))]
                _programs[key] = self._compile(trace, state, inputs)
            return _programs[key]

    def _compile(
        self, trace: Recording, state: Any, inputs: list[Tensor]
    ) -> _Program | str:
        work = self._compiler.work
        counts = replace(work)
        expected = _parts(self._function(state))
        vars(work).update(vars(counts))
        try:
            module = trace.module()
            # The trace is blind to what a callback computes outside torch.
            if not all(map(_agree, module(*inputs), expected)):
                return "a callback computes outside torch, or is random"
            program: _Program = torch.compile(module, dynamic=False, fullgraph=True)
            program(*inputs)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            return _summary(error)
        return program


def _parts(state: Any) -> list[Tensor]:
    return [state] if isinstance(state, Tensor) else list(vars(state).values())


def _rebuild(state: Any, parts: Any) -> Any:
    return parts[0] if isinstance(state, Tensor) else type(state)(*parts)


def _agree(first: Tensor, second: Tensor) -> bool:
    slack = 1e-4 * float(second.abs().nan_to_num(0, 0).max())
    return torch.allclose(first, second, rtol=1e-4, atol=slack, equal_nan=True)


def _summary(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"
