"""Runs a module with parameters that lie end to end in one vector."""

import warnings
from collections import OrderedDict
from collections.abc import Callable, Mapping
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn

from torchgnep.model.layout import listed
from torchgnep.pytorch.rewrite import Rewrite, swapping


class FlatModule:
    """A module, and the parameters of it that are a player's variable.

    Those are the ones that require a gradient, or all if none does.
    """

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        named = dict(module.named_parameters())
        trained = {name: p for name, p in named.items() if p.requires_grad}
        self._shapes = {name: p.shape for name, p in (trained or named).items()}
        self._sizes = [shape.numel() for shape in self._shapes.values()]
        self.size = sum(self._sizes)

    def parameters(self) -> list[Tensor]:
        """Return their present values, detached."""
        named = dict(self.module.named_parameters())
        return [named[name].detach() for name in self._shapes]

    def vector(self) -> Tensor:
        """Return their present values, (size,)."""
        return torch.cat([value.flatten() for value in self.parameters()])

    def __call__(
        self, vector: Tensor, inputs: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        """Run the module with ``vector``, (*batch_shape, size), in each sample."""
        batch_shape, held = vector.shape[:-1], dict(self.module.named_parameters())

        def is_batched(value: Any) -> bool:
            axes = len(batch_shape)
            return isinstance(value, Tensor) and value.shape[:axes] == batch_shape

        def run(own: Tensor, *values: Any) -> Any:
            parts = zip(self._shapes.items(), own.split(self._sizes), strict=True)
            weights = {
                id(held[name]): part.reshape(shape) for (name, shape), part in parts
            }
            named = dict(zip(options, values[len(inputs) :], strict=True))
            # The mode reaches what the replica does not, such as a closure's layers.
            with Rewrite(swapping(weights)):
                return _replica(self.module, dict(weights))(
                    *values[: len(inputs)], **named
                )

        values = (*inputs, *options.values())
        axes = (0, *(0 if is_batched(value) else None for value in values))
        each: Callable[..., Any] = run
        for _ in batch_shape:
            # Randomness is let through here, so that the solver can name it.
            each = torch.vmap(each, axes, randomness="different")
        for value in filter(is_batched, values) if batch_shape.numel() > 1 else ():
            _warn_if_ambiguous(value, batch_shape)
        try:
            return each(vector, *values)
        except RuntimeError as error:
            if "Batching rule" in str(error) or "vmap" in str(error):
                error.add_note(
                    "In a batch of games, a Network runs under torch.vmap, which this "
                    "module does not support. Solve one game at a time, or write the "
                    "module with other operations, such as LSTMCell in a loop."
                )
            raise


def _warn_if_ambiguous(value: Tensor, batch_shape: torch.Size) -> None:
    if value.dim() == len(batch_shape) + 1:
        warnings.warn(
            f"A Network is called on an input of shape {tuple(value.shape)}, which "
            "begins with the batch_shape, so each sample gets one row of it. "
            "To silence "
            "this, pass input.unsqueeze(-2); if all samples share all rows, pass "
            "input.expand(*batch_shape, -1, -1).",
            stacklevel=4,
        )


def _replica(part: Any, table: dict[int, Any]) -> Any:
    """Return ``part`` with the entries of ``table`` for the objects of those ids.

    A module's containers are copied and its tensors are shared, so that the user's own
    module is never changed, whatever other threads do with it.
    """
    if id(part) in table:
        return table[id(part)]
    if isinstance(part, nn.Module):
        twin = table[id(part)] = object.__new__(type(part))
        vars(twin).update({key: _replica(v, table) for key, v in vars(part).items()})
        return twin
    if (kind := type(part)) in (dict, OrderedDict) and part:
        return kind((key, _replica(value, table)) for key, value in part.items())
    if kind in (list, tuple):
        return kind(_replica(entry, table) for entry in part)
    if kind is MethodType and isinstance(part.__self__, nn.Module):
        return MethodType(part.__func__, _replica(part.__self__, table))
    return part


def module_of(modules: Mapping[str, FlatModule], name: str) -> FlatModule:
    """Return the module of the ``Network`` of that name."""
    if name not in modules:
        known = f"Use one of {listed(modules)}" if modules else "Make it a Network"
        raise ValueError(f"call({name!r}, ...) needs a Network of that name. {known}.")
    return modules[name]
