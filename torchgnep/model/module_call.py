"""Runs a module with parameters that lie end to end in one vector."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchgnep.model.layout import listed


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
        batch_shape = vector.shape[:-1]

        def is_batched(value: Any) -> bool:
            axes = len(batch_shape)
            return isinstance(value, Tensor) and value.shape[:axes] == batch_shape

        def run(own: Tensor, *values: Any) -> Any:
            parts = zip(self._shapes.items(), own.split(self._sizes), strict=True)
            weights = {name: part.reshape(shape) for (name, shape), part in parts}
            named = dict(zip(options, values[len(inputs) :], strict=True))
            return torch.func.functional_call(
                self.module, weights, values[: len(inputs)], named
            )

        values = (*inputs, *options.values())
        axes = (0, *(0 if is_batched(value) else None for value in values))
        each: Callable[..., Any] = run
        for _ in batch_shape:
            # Randomness is let through here, so that the solver can name it.
            each = torch.vmap(each, axes, randomness="different")
        return each(vector, *values)


def module_of(modules: Mapping[str, FlatModule], name: str) -> FlatModule:
    """Return the module of the ``Network`` of that name."""
    if name not in modules:
        known = f"Use one of {listed(modules)}" if modules else "Make it a Network"
        raise ValueError(f"call({name!r}, ...) needs a Network of that name. {known}.")
    return modules[name]
