"""Records the operations of one call, those of its backward passes included.

``make_fx`` does the same, but takes longer than the steps that we trace, and we trace
in every solve. Here the graph is only built when its program is new.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import getitem
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils.weak import WeakIdKeyDictionary

from torchgnep.pytorch.private import TorchDispatchMode


@dataclass(frozen=True)
class _Name:
    """A result of an operation, or input ``index`` if ``operation`` is None."""

    operation: int | None
    index: int | None


class Recording(TorchDispatchMode):
    """A context in which operations run as usual, and are written down.

    Attributes:
        captured: The tensors that operations read, other than the stated inputs.
        branches: Whether the data decided on a shape or on what ran next.
    """

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.captured: list[Tensor] = []
        self.branches = False
        self._inputs = len(inputs)
        self.operations: list[tuple[Any, Any, Any]] = []
        self._outputs: list[_Name] = []
        # Weak, so that intermediate results are freed as usual.
        self._names = WeakIdKeyDictionary()
        for index, tensor in enumerate(inputs):
            self._names[tensor] = _Name(None, index)

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        self.branches |= _depends_on_data(func, args)
        if (
            func is torch.ops.aten.lift_fresh.default
        ):  # torch.tensor(...) is new each time.
            func = torch.ops.aten.clone.default
        number = len(self.operations)
        self.operations.append((func, *_map(self._name, Tensor, (args, kwargs or {}))))
        if isinstance(result, Tensor):
            self._names[result] = _Name(number, None)
        elif isinstance(result, tuple | list):
            for index, part in enumerate(result):
                if isinstance(part, Tensor):
                    self._names[part] = _Name(number, index)
        return result

    def _name(self, tensor: Tensor) -> _Name:
        if tensor not in self._names:
            self._names[tensor] = _Name(None, self._inputs + len(self.captured))
            self.captured.append(tensor)
        name: _Name = self._names[tensor]
        return name

    def finish(self, outputs: Sequence[Tensor]) -> str:
        """Note the results, and return a text that identifies the program."""
        self._outputs = [self._name(tensor) for tensor in outputs]
        self.captured = [tensor.detach() for tensor in self.captured]
        return repr((self.operations, self._outputs))

    def module(self) -> fx.GraphModule:
        """Return the program, as a function of the inputs and the captured tensors."""
        graph, results = fx.Graph(), list[fx.Node]()
        count = self._inputs + len(self.captured)
        inputs = [graph.placeholder(f"input_{index}") for index in range(count)]

        def node(name: _Name) -> fx.Node:
            if name.operation is None:
                return inputs[name.index or 0]
            result = results[name.operation]
            return (
                result
                if name.index is None
                else graph.call_function(getitem, (result, name.index))
            )

        for func, *arguments in self.operations:
            results.append(graph.call_function(func, *_map(node, _Name, arguments)))
        graph.output(tuple(map(node, self._outputs)))
        return fx.GraphModule(torch.nn.Module(), graph)


def _map(change: Callable[[Any], Any], kind: type, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _map(change, kind, entry) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        entries = [_map(change, kind, entry) for entry in value]
        return entries if isinstance(value, list) else tuple(entries)
    return change(value) if isinstance(value, kind) else value


def _depends_on_data(func: Any, args: Any) -> bool:
    if func is torch.ops.aten.index.Tensor:
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    tags = torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape
    return any(tag in func.tags for tag in tags)
