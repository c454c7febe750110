"""Runs a module with parameters that lie end to end in one vector."""

import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from torchgnep.model.layout import listed

# A call swaps the parameters in place, so that hooks, closures and scripted layers all
# see them. Two threads that did so at once would restore each other's stand-ins.
_SWAPPING = threading.RLock()


class FlatModule:
    """A module, and the parameters of it that are a player's variable.

    Those are the ones that require a gradient, or all if none does.
    """

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        named = self._named()
        trained = {name: p for name, p in named.items() if p.requires_grad}
        self._shapes = {name: p.shape for name, p in (trained or named).items()}
        self._sizes = [shape.numel() for shape in self._shapes.values()]
        self.size = sum(self._sizes)

    def _named(self) -> dict[str, nn.Parameter]:
        with _SWAPPING:
            return dict(self.module.named_parameters())

    def _run(self, weights: dict[str, Tensor], *call: Any) -> Any:
        with _SWAPPING:
            by_id = {id(p): weights.get(name) for name, p in self._named().items()}
            # Each layer is named once. Torch would swap a shared layer twice, and
            # leave the stand-in in it for good.
            places = {
                name: weight
                for prefix, layer in self.module.named_modules()
                for name, p in layer.named_parameters(prefix, False, False)
                if (weight := by_id[id(p)]) is not None
            }
            return functional_call(self.module, places, *call, tie_weights=False)

    def parameters(self) -> list[Tensor]:
        """Return their present values, detached."""
        named = self._named()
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
            return self._run(weights, values[: len(inputs)], named)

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
            "begins with the batch_shape, so each sample gets one row of it. To "
            "silence this, pass input.unsqueeze(-2); if all samples share all rows, "
            "pass input.expand(*batch_shape, -1, -1).",
            stacklevel=4,
        )


def module_of(modules: Mapping[str, FlatModule], name: str) -> FlatModule:
    """Return the module of the ``Network`` of that name."""
    if name not in modules:
        known = f"Use one of {listed(modules)}" if modules else "Make it a Network"
        raise ValueError(f"call({name!r}, ...) needs a Network of that name. {known}.")
    return modules[name]
