"""Sets this thread's saved-tensor hooks aside, for which PyTorch has no public way."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

_autograd: Any = torch._C._autograd


@contextmanager
def without_hooks() -> Iterator[list[Any]]:
    """Record graphs as if there were no hooks. Yield those, the innermost first."""
    stack = []
    try:
        while hooks := _autograd._top_saved_tensors_default_hooks(True):
            _autograd._pop_saved_tensors_default_hooks()
            stack.append(hooks)
        yield stack
    finally:
        for hooks in reversed(stack):
            _autograd._push_saved_tensors_default_hooks(*hooks)


@contextmanager
def hooks_allowed() -> Iterator[None]:
    """Lift the ban on hooks that ``torch.func.grad`` has placed, once outside of it."""
    ban = _autograd._saved_tensors_hooks_get_disabled_error_message()
    _autograd._saved_tensors_hooks_enable()
    try:
        yield
    finally:
        if ban is not None:
            _autograd._saved_tensors_hooks_disable(ban, False)


def hooked_late(function: Callable[..., Any], *args: Any) -> Any:
    """Call ``function`` without the hooks, then apply them to what it has saved."""
    with without_hooks() as stack:
        first = _autograd._get_sequence_nr()
        result = function(*args)
        if stack:
            numbers = range(first, _autograd._get_sequence_nr())
            for node in _nodes(getattr(result, "grad_fn", None), numbers):
                for saved in _saved_by(node):
                    saved.register_hooks(*stack[0])
    return result


def _nodes(root: Any, numbers: range) -> Iterator[Any]:
    """Yield the nodes from ``root`` down that were made with these ``numbers``."""
    pending, seen = [root], set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen and node._sequence_nr() in numbers:
            seen.add(node)
            pending += [child for child, _ in node.next_functions]
            yield node


def _saved_by(node: Any) -> Iterator[Any]:
    for name in dir(node):
        if name.startswith("_raw_saved_"):
            found = getattr(node, name)
            for saved in found if isinstance(found, tuple) else (found,):
                if saved.data is not None and saved.unpack_hook is None:
                    yield saved
