"""The stochastic form of AMPAL, as an optimizer for any number of players."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchgnep.model.domains import Domain
from torchgnep.model.layout import listed
from torchgnep.model.status import SolveWarning
from torchgnep.monitors.tensorboard import TensorBoardMonitor
from torchgnep.optim import minibatch, ranks
from torchgnep.optim.minibatch import Minibatch, Values
from torchgnep.optim.players import Mover, TensorMover, mover_of
from torchgnep.optim.prices import Price
from torchgnep.optim.steps import newest_share
from torchgnep.pytorch.rewrite import callers, map_tensors

_VERSION = 1
# Costs that have not moved at all count as if they had, by this share of their size.
_LEAST_RANGE = 1e-4


class AMPAL:
    """Plays a game on minibatches, in place, with one forward pass for each step.

    Each player descends on ``cost + sum(multiplier * constraint)``. The multipliers are
    common to all players, and need no step size.

    Args:
        players: By name, a torch optimizer, which sets that player's steps, or a tensor
            that requires a gradient, whose steps are found without tuning.
        domains: By name, the set in which each tensor of a player is kept.
        monitor: Logs each player's cost, and each constraint's running value and price.
    """

    def __init__(
        self,
        players: Mapping[str, Optimizer | Tensor],
        *,
        domains: Mapping[str, Domain | None] | None = None,
        monitor: TensorBoardMonitor | Sequence[TensorBoardMonitor] | None = None,
    ) -> None:
        self._movers = _movers(players, {} if domains is None else domains)
        self._monitors = _monitors(monitor)
        tensors = [t for mover in self._movers.values() for t in mover.tensors]
        is_wide = any(t.dtype is torch.float64 for t in tensors)
        dtype = torch.float64 if is_wide else torch.float32
        self._like = torch.empty(0, dtype=dtype, device=tensors[0].device)
        self._prices: dict[str, Price] = {}
        self._pending: list[Minibatch] = []
        self._steps, self._is_averaged = 0, False
        # The first costs, and how far any has been from its own.
        self._first_costs: list[float] = []
        self._cost_range = 0.0
        with torch.no_grad():
            for mover in self._movers.values():
                mover.enter_domain()

    @property
    def multipliers(self) -> dict[str, Tensor]:
        """By constraint, its present price; inside ``averaged()``, the average one."""
        return {
            name: (price.average if self._is_averaged else price.charged).clone()
            for name, price in self._prices.items()
        }

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the players' gradients, and forget the minibatches behind them."""
        self._pending = []
        for tensor in self._tensors():
            if set_to_none or tensor.grad is None:
                tensor.grad = None
            else:
                tensor.grad = tensor.grad.detach().zero_()

    def backward(
        self,
        costs: Mapping[str, Tensor],
        inequalities: Values = None,
        *,
        equalities: Values = None,
    ) -> None:
        """Add to each player's ``.grad`` that of its own cost and of the prices.

        Several calls before a step add up, so divide constraints as you do the costs.

        Args:
            costs: A scalar for each player.
            inequalities: Tensors of any fixed shape, each to be <= 0 on average. Leave
                one out, or pass None for it, if this minibatch says nothing about it.
            equalities: Likewise, each to be 0 on average.
        """
        self._refuse_if_averaged("backward")
        minibatch.check_costs(costs, self._movers)
        constraints = minibatch.present(inequalities, equalities, self._prices)
        ordered = [costs[name] for name in self._movers]
        seen = minibatch.joined(ordered, constraints, self._prices, self._like)
        values, prices = [], []
        for name, (_, value) in constraints.items():
            if value.requires_grad:
                values.append(value)
                prices.append(
                    (self._prices[name].charged * seen.weights[name]).to(value)
                )
            elif not self._prices[name].steps and value.ne(0).any():
                _warn(
                    f"Constraint {name!r} has no gradient, so no player feels its "
                    "price. Write it with differentiable operations, such as a "
                    "sigmoid for a count."
                )
        for place, (mover, cost) in enumerate(
            zip(self._movers.values(), ordered, strict=True)
        ):
            keeps_graph = place + 1 < len(ordered)
            seeds = [torch.ones_like(cost), *prices]
            self._backward(mover, [cost, *values], seeds, keeps_graph)
        self._pending.append(seen)

    def _backward(
        self, mover: Mover, results: list[Tensor], seeds: list[Tensor], keeps: bool
    ) -> None:
        """Fill one player's ``.grad``, through the hooks of DDP and FSDP2."""
        own = [tensor for tensor in mover.tensors if tensor.requires_grad]
        if not own:
            return
        if any(map(ranks.is_sharded, self._tensors())):
            # The graph ends at gathered copies, which inputs= cannot name.
            ids = set(map(id, own))
            rivals = [(t, t.grad) for t in self._tensors() if id(t) not in ids]
            for tensor, _ in rivals:
                tensor.grad = None
            torch.autograd.backward(results, seeds, retain_graph=keeps)
            for tensor, gradient in rivals:
                tensor.grad = gradient
        else:
            if not self._steps and not minibatch.reaches(results[0], own):
                raise ValueError(minibatch.unreached(mover.name))
            torch.autograd.backward(results, seeds, retain_graph=keeps, inputs=own)
        if all(tensor.grad is None for tensor in own):
            raise ValueError(minibatch.unreached(mover.name))
        if isinstance(mover, TensorMover) and ranks.count() > 1:
            assert own[0].grad is not None
            ranks.summed(own[0].grad).div_(ranks.count())

    @torch.no_grad()
    def step(self) -> None:
        """Move all players and prices. A minibatch that is not finite is skipped."""
        self._refuse_if_averaged("step")
        if not self._pending:
            raise RuntimeError(
                "step() has no minibatch. Call play.backward(...) first."
            )
        pending, self._pending = self._pending, []
        costs = _mean([seen.costs for seen in pending])
        values = {
            name: _mean(found)
            for name in self._prices
            if (found := [s.values[name] for s in pending if name in s.values])
        }
        for mover in self._movers.values():
            mover.mask_gradients()
        gradients = [t.grad for t in self._tensors() if t.grad is not None]
        if not ranks.are_finite([costs, *values.values(), *gradients], self._like):
            self.zero_grad()
            _warn(
                "A minibatch was skipped, since a cost, a constraint or a gradient "
                "is not finite. If a constraint has no value in it, as for an empty "
                "group, pass None."
            )
            return
        self._steps += 1
        for mover in self._movers.values():
            mover.step(len(self._movers) > 1)
            mover.average(newest_share(self._steps))
        self._price(costs.tolist(), values)
        for monitor in self._monitors:
            named = dict(zip(self._movers, costs.tolist(), strict=True))
            running = {name: self._prices[name].running for name in values}
            monitor._on_minibatch(self._steps - 1, named, running, self.multipliers)

    def _price(self, costs: list[float], values: dict[str, Tensor]) -> None:
        self._first_costs = first = self._first_costs or costs
        self._cost_range = max(
            self._cost_range, *(abs(a - b) for a, b in zip(costs, first, strict=True))
        )
        size = max(self._cost_range, *map(abs, first))
        # At the first step, costs of zero say nothing about their units yet.
        size = size or float(self._steps > 1)
        for name, value in values.items():
            price = self._prices[name]
            price.update(value, max(self._cost_range, _LEAST_RANGE * size), size or 1.0)
            if price.is_stuck:
                _warn(
                    f"Constraint {name!r} is still violated at a price that dwarfs "
                    "the costs, so the price is held there. It may be impossible to "
                    "meet: loosen it, or check that the players can change it fast "
                    "enough."
                )

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Let the players hold their averaged iterates, which have far less noise.

        Buffers, such as the statistics of batch normalisation, are not averaged.
        """
        pairs = [
            pair
            for mover in self._movers.values()
            for pair in zip(mover.tensors, mover.averages, strict=False)
        ]
        kept, was_averaged = [t.detach().clone() for t, _ in pairs], self._is_averaged
        try:
            self._is_averaged = True
            with torch.no_grad():
                for tensor, average in pairs:
                    tensor.copy_(average)
            yield
        finally:
            self._is_averaged = was_averaged
            with torch.no_grad():
                for (tensor, _), value in zip(pairs, kept, strict=True):
                    tensor.copy_(value)

    def state_dict(self) -> dict[str, Any]:
        """Return all that resuming needs, but for the optimizers' own parameters."""
        self._refuse_if_averaged("state_dict")
        return {
            "version": _VERSION,
            "steps": self._steps,
            "first_costs": dict(zip(self._movers, self._first_costs, strict=False)),
            "cost_range": self._cost_range,
            "players": {name: mover.state() for name, mover in self._movers.items()},
            "prices": {name: price.state() for name, price in self._prices.items()},
        }

    @torch.no_grad()
    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Go on from a ``state_dict``, which also restores the optimizers."""
        self._refuse_if_averaged("load_state_dict")
        if (version := state_dict.get("version")) != _VERSION:
            raise ValueError(
                f"This state has the version {version!r}, not {_VERSION}. Pass the "
                "state_dict() of an optim.AMPAL; if it is one, upgrade torchgnep."
            )
        players, first = state_dict["players"], state_dict["first_costs"]
        if set(players) != set(self._movers):
            raise ValueError(
                f"This state has the players {listed(players)}. Use the same names."
            )
        for name, mover in self._movers.items():
            mover.check_state(players[name])
        for name, mover in self._movers.items():
            mover.load(players[name])
        self._prices = {
            name: Price(**map_tensors(lambda t: t.to(self._like, copy=True), state))
            for name, state in state_dict["prices"].items()
        }
        self._steps, self._cost_range = state_dict["steps"], state_dict["cost_range"]
        self._first_costs = [first[name] for name in self._movers if first]
        self._pending = []

    def _tensors(self) -> list[Tensor]:
        return [tensor for mover in self._movers.values() for tensor in mover.tensors]

    def _refuse_if_averaged(self, method: str) -> None:
        if self._is_averaged:
            raise RuntimeError(
                f"{method}() was called inside averaged(). Call it after that block."
            )


def _movers(players: object, domains: object) -> dict[str, Mover]:
    if not (isinstance(players, Mapping) and players and isinstance(domains, Mapping)):
        raise TypeError(
            "players and domains are dicts by name, with at least one player, as in "
            "AMPAL({'net': optimizer, 'weights': w}, domains={'weights': Simplex()})."
        )
    for name in domains:
        if name not in players:
            raise ValueError(
                f"domains names {name!r}, which is no player. Use {listed(players)}."
            )
    movers = {name: mover_of(name, p, domains.get(name)) for name, p in players.items()}
    owners: dict[int, str] = {}
    for name, mover in movers.items():
        mover.check_domain()
        for tensor in mover.tensors:
            if (owner := owners.setdefault(id(tensor), name)) != name:
                raise ValueError(
                    f"Players {owner!r} and {name!r} both own a parameter of shape "
                    f"{tuple(tensor.shape)}. Give it to one of them."
                )
    return movers


def _monitors(monitor: object) -> list[TensorBoardMonitor]:
    given = monitor if isinstance(monitor, list | tuple) else [monitor]
    monitors: list[Any] = [each for each in given if each is not None]
    if not all(isinstance(each, TensorBoardMonitor) for each in monitors):
        raise TypeError(
            f"monitor is {monitor!r}. Pass a TensorBoardMonitor: the other monitors "
            "follow whole solves. For a progress bar, wrap your loader in tqdm."
        )
    return monitors


def _mean(tensors: list[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.stack(tensors).mean(0)


def _warn(message: str) -> None:
    """Warn at the user's line, whatever lies between it and here."""
    names = (frame.f_globals.get("__name__", "") for frame in callers())
    ours = list(
        takewhile(lambda name: name.startswith(("torchgnep.", "torch.")), names)
    )
    warnings.warn(message, SolveWarning, stacklevel=len(ours))
