"""A neural network as a player."""

from torch import nn

from torchgnep.model.domains import Domain
from torchgnep.model.module_call import FlatModule
from torchgnep.model.players import Callback, Player


class Network(Player):
    """A player whose variable is the parameters of ``module``, end to end.

    A solve starts from their present values, and leaves the module as it is. Callbacks
    run the module by ``x.call(name, *inputs)``, and ``solution.call(name, *inputs)``
    runs it at the equilibrium. Frozen parameters stay fixed, unless all are frozen.

    Args:
        module: Any deterministic module.
        cost: As in ``Player``. ``x[name]`` has shape ``(*batch_shape, parameters)``.
        domain: A set for that vector.
    """

    def __init__(
        self, module: nn.Module, cost: Callback, domain: Domain | None = None
    ) -> None:
        if not isinstance(module, nn.Module):
            raise TypeError(
                f"A Network was given a {type(module).__name__}. Pass an nn.Module."
            )
        self.module = module
        self._flat_module = FlatModule(module)
        if not self._flat_module.size:
            raise ValueError(
                f"This {type(module).__name__} has no parameters, so it cannot play. "
                "Call it inside the costs as it is."
            )
        super().__init__(self._flat_module.size, cost, domain)
