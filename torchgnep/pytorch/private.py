"""Every private name of PyTorch that the package uses, in one place."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from torch._functorch import pyfunctorch
from torch.autograd import forward_ad
from torch.utils import _python_dispatch, _pytree

Node = Any  # The class that PyTorch exports lacks most attributes.
TorchDispatchMode = _python_dispatch.TorchDispatchMode
register_pytree_node = _pytree.register_pytree_node
LIBRARY = torch._C.__file__

# Each active transform of torch.func is a level, and wraps the tensors that it follows.
_functorch: Any = torch._C._functorch
are_transforms_active = torch._C._are_functorch_transforms_active
untransformed = pyfunctorch.temporarily_clear_interpreter_stack
innermost_transform: Any = pyfunctorch.retrieve_current_functorch_interpreter
depth: Callable[[], int] = _functorch.get_dynamic_layer_stack_depth
is_wrapped: Callable[[Tensor], bool] = _functorch.is_functorch_wrapped_tensor
is_batched: Callable[[Tensor], bool] = _functorch.is_batchedtensor
level_of: Callable[[Tensor], int] = _functorch.maybe_get_level
batch_dim_of: Callable[[Tensor], int] = _functorch.maybe_get_bdim
unwrap: Callable[[Tensor], Tensor] = _functorch.get_unwrapped
unwrap_if_dead = _functorch.unwrap_if_dead
unwrap_batched = _functorch._unwrap_batched
unwrap_for_grad = _functorch._unwrap_for_grad
wrap_for_grad = _functorch._wrap_for_grad
add_batch_dim = _functorch._add_batch_dim
remove_batch_dim = _functorch._remove_batch_dim
enter_vmap = _functorch._vmap_increment_nesting
leave_vmap = _functorch._vmap_decrement_nesting

_autograd: Any = torch._C._autograd
next_node_number: Callable[[], int] = _autograd._get_sequence_nr


def is_vmapped(tensor: Tensor) -> bool:
    """Tell whether ``tensor`` has a hidden axis, so that no code may branch on it."""
    return _functorch.is_legacy_batchedtensor(tensor) or is_batched(tensor)


def is_in_forward_mode() -> bool:
    """Tell whether any thread is in forward mode."""
    return forward_ad._current_level >= 0


def is_tracing() -> bool:
    """Tell whether ``torch.export``, ``torch.jit.trace`` or ``make_fx`` records."""
    compiler: Any = torch.compiler
    proxy = torch._C._TorchDispatchModeKey.PROXY
    # Not is_exporting(), which some releases also answer with yes in torch.compile.
    return compiler._is_exporting_flag or bool(
        not compiler.is_compiling()
        and (torch._C._is_tracing() or torch._C._get_dispatch_mode(proxy))
    )


def version(tensor: Tensor) -> int:
    """Return how often ``tensor`` has been changed in place."""
    return tensor._version


def is_zero_without_memory(tensor: Tensor) -> bool:
    """Tell whether autograd knows ``tensor`` to be zero, and stores no entries."""
    return tensor._is_zerotensor()


def node_number(node: Node) -> int:
    """Return the place of ``node`` among those that its thread has recorded."""
    return int(node._sequence_nr())


def saved_argument(node: Node, name: str) -> Any:
    """Return an argument of the operation that ``node`` records, or None."""
    return getattr(node, f"_saved_{name}", None)


def results_of(node: Node) -> Sequence[Any]:
    """Return the ``shape`` and the ``dtype`` of each result of ``node``."""
    results: Sequence[Any] = node._input_metadata
    return results


def unhooked_tensors(node: Node) -> Iterator[Any]:
    """Yield the places of the tensors that ``node`` has saved without hooks."""
    for name in dir(node):
        if name.startswith("_raw_saved_"):
            found = getattr(node, name)
            values = getattr(node, name.removeprefix("_raw"))
            if not isinstance(found, tuple):
                found, values = (found,), (values,)
            for saved, value in zip(found, values, strict=True):
                if value is not None and getattr(saved, "unpack_hook", None) is None:
                    yield saved


@contextmanager
def without_hooks() -> Iterator[list[Any]]:
    """Set this thread's saved-tensor hooks aside. Yield them, the innermost first."""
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


def _compiler() -> Any:
    """Return the compiler's state if it is loaded. That is slow, and needs a folder."""
    return sys.modules.get("torch._dynamo.eval_frame")


def compiler_stance() -> Any:
    """Return what ``torch.compiler.set_stance`` has set; None without the compiler."""
    return _compiler() and _compiler()._stance


def set_compiler_stance(stance: Any) -> None:
    """Set a ``compiler_stance``."""
    _compiler()._stance = stance


def eager_stance() -> Any:
    """Return the ``compiler_stance`` in which compiled functions run as written."""
    return _compiler() and _compiler().DynamoStance("force_eager")


def never_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Do as ``torch.compiler.disable`` does, without loading the compiler."""
    disabled = torch._compile._disable_dynamo(function)

    @wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        is_loaded = torch.compiler.is_compiling() or _compiler()
        return (disabled if is_loaded else function)(*args, **options)

    return call


def is_sharded_alone(tensor: Tensor) -> bool:
    """Tell whether ``tensor`` is a ``DTensor``, without importing that class."""
    return hasattr(tensor, "_local_tensor")
