"""Tries a game's callbacks once, to learn its dtype, device and shapes."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgnep.linalg.memory import Memory
from torchgnep.model.constraints import FunctionConstraint, LinearConstraint
from torchgnep.model.data import Data, array_dtype
from torchgnep.model.domains import Box, Domain
from torchgnep.model.game import Game, QuadraticGame
from torchgnep.model.wrappers import has_tangent
from torchgnep.problem.adapter import Adapter, OtherDevice, Spy, needs_adapter
from torchgnep.problem.callbacks import Callbacks, Needs, is_out_of_memory
from torchgnep.problem.kinks import kinks_of
from torchgnep.problem.randomness import Generators, refuse_randomness
from torchgnep.problem.record import Record
from torchgnep.problem.saved_tensors import without_hooks
from torchgnep.problem.settings import EAGER

NO_TRANSFORMS = (
    "Only a solver runs under torch.func transforms and forward-mode AD, and only if "
    "callbacks hand their tensors to torch operations directly, not to scripted code. "
    "Call verify and the certificates outside of the transform."
)

# A training run uses a few kinds of game.
_REMEMBERED = 64
# For each record, whether all games with it pass the audits, and the Python numbers
# with which it was seen to be deterministic.
_FINDINGS = Memory(_REMEMBERED)
# For each record with its numbers, whether it is without kinks.
_SMOOTH = Memory(_REMEMBERED)


@dataclass
class Inspection:
    """What a trial call of every callback showed.

    Attributes:
        callbacks: The way to call them in the solve.
        shapes: For each constraint function, the shape of its value after the batch.
        reads: For each constraint function, the players that it reads.
        may_hide: Whether some callback may hide part of x from autograd.
        has_learned_data: Whether any tensor of the game requires a gradient.
        key: What all games share whose callbacks do the same to other data. It is
            None if the trial may not have seen all that they do.
        record: What they did.
    """

    callbacks: Callbacks
    shapes: dict[str, tuple[int, ...]]
    reads: dict[str, set[str]]
    may_hide: bool
    has_learned_data: bool
    key: Hashable
    record: Record

    @property
    def is_audited(self) -> bool | None:
        """Whether all games with this record pass the audits; None if not yet known."""
        found = (False,) if self.key is None else _FINDINGS.get(self.key)
        return None if found is None else bool(found[0])

    def remember(self, is_audited: bool) -> None:
        """Set ``is_audited`` for all later games with this record."""
        _FINDINGS.put(self.key, (is_audited, self.record.numbers))

    @cached_property
    def kinks(self) -> set[str]:
        """The non-smooth operations that costs and constraints apply to x.

        They are found when first asked for, by one more call of those functions.
        """
        callbacks = self.callbacks
        functions = callbacks.costs() | callbacks.constraints()
        key = self.key, tuple(self.record.numbers)
        if not functions or (self.is_audited and _SMOOTH.get(key)):
            return set()
        with torch.inference_mode(False), torch.enable_grad(), without_hooks():
            point = {n: v.requires_grad_() for n, v in _point(callbacks).items()}
            results = [function(point) for function in functions.values()]
            kinks = kinks_of(results, list(point.values()))
        if self.is_audited:
            _SMOOTH.put(key, not kinks)
        return kinks


def is_box(domain: Domain | None) -> bool:
    """Tell whether ``domain`` bounds each variable on its own, or not at all."""
    return domain is None or type(domain) is Box


def is_built_in(domain: Domain | None) -> bool:
    """Tell whether ``domain`` is one of ours, and no subclass of the user's."""
    return type(domain).__module__.startswith("torchgnep.model.")


def noise(size: int, seed: int, template: Tensor) -> Tensor:
    """Return (1, size) fixed numbers with random signs and sizes from 0.5 to 1.5.

    All samples share them, so a sample's result does not depend on its place.
    """
    # NumPy's generator is private to this call, and the same on every device.
    uniform = np.random.default_rng(seed).random((1, size), dtype=np.float32)
    centered = torch.from_numpy(uniform).mul_(2).sub_(1)
    return centered.add_(centered.sign(), alpha=0.5).to(template)


def inspect(game: Game) -> Inspection:
    """Call each callback under a spy, at an arbitrary point of the domains."""
    data = list(_data(game))
    tensors = [v for v in data if isinstance(v, Tensor) and array_dtype(v) is None]
    generators = Generators() if _has_callbacks(game) else None
    # In float32 unless told otherwise, so that any float64 is the user's own.
    trial = _first_trial(game, _template(game, tensors, torch.float32))
    spy, captured = trial.spy, list(trial.spy.captured.values())
    # The level of forward mode is common to all threads, so ask the tensors.
    seen = tensors + captured + trial.results
    if any(has_tangent(tensor) for tensor in seen):
        raise RuntimeError(NO_TRANSFORMS)

    arrays = {array_dtype(value) for value in data}
    fallback = torch.get_default_dtype()
    if np.dtype(np.float64) in arrays:
        fallback = torch.float64
    made = [torch.empty(0, dtype=torch.float64, device="cpu")] * spy.makes_float64
    template = _template(game, tensors + captured + made, fallback)
    adapt = needs_adapter(captured, template) or (
        spy.makes_float64 and template.dtype != torch.float64
    )
    adapter = Adapter(template) if adapt else None
    callbacks = Callbacks(game, template, adapter, _needs(spy))
    key, record = trial.key, trial.record
    if generators and (key is None or _FINDINGS.get(key) != (True, record.numbers)):
        refuse_randomness(_calls(callbacks), captured, generators)
    is_learned = any(tensor.requires_grad for tensor in tensors + captured)
    return Inspection(
        callbacks, trial.shapes, trial.reads, spy.may_hide, is_learned, key, record
    )


class Spied(Callbacks):
    """Shows the spy a captured tensor also where a callback returns it as it is."""

    def _run(self, callback: Callable[..., Any], *args: Any) -> Any:
        result = callback(*args)
        return result.contiguous() if isinstance(result, Tensor) else result


class _Trial:
    """One call of every callback, in the dtype and on the device of ``template``."""

    def __init__(self, game: Game, template: Tensor) -> None:
        self.spy = spy = Spy(template, may_move=game.device is None)
        values = _trial_values(game, template)
        step = template.new_ones(())
        spy.know(step, *values.values())
        callbacks = Spied(game, template, spy)
        for name, value in values.items():
            domain = game.players[name].domain
            if domain is not None and is_built_in(domain):  # Its data is known already.
                with torch.no_grad():
                    values[name] = domain.project(value)
                spy.know(values[name])
            else:
                values[name] = callbacks.prox(name, value, step)
        spy.may_hide = False  # Projections may detach what they only use as a shift.
        self.record = spy.record = Record(list(values.values()))
        functions = callbacks.costs() | callbacks.gradients()
        self.results = [function(values) for function in functions.values()]
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.reads: dict[str, set[str]] = {}
        for name, constraint in game.constraints.items():
            if isinstance(constraint, FunctionConstraint):
                profile = game._profile(values)
                self.results.append(callbacks.constraint(name, profile))
                shape = self.results[-1].shape[len(game.batch_shape) :]
                self.shapes[name], self.reads[name] = tuple(shape), profile._read
        spy.record = None
        self.record.close(self.results)
        self.key = self._key(game)

    def _key(self, game: Game) -> Any:
        spy, players = self.spy, game.players.values()
        domains = [player.domain for player in players if player.domain is not None]
        is_seen = self.record.is_whole and not (spy.may_hide or spy.branches)
        if not (is_seen and all(map(is_built_in, domains))):
            return None
        sources = [player.cost or player.gradient for player in players]
        sources += [getattr(c, "fn", None) for c in game.constraints.values()]
        roles = tuple((type(p), p.cost is None) for p in players)
        return self.record.key(), game.batch_shape, roles, tuple(map(_code, sources))


def _code(callback: Any) -> Any:
    while isinstance(callback, partial):
        callback = callback.func
    return getattr(callback, "__code__", type(callback))


def _first_trial(game: Game, template: Tensor) -> _Trial:
    """Return the trial on the device and in the dtype that the callbacks call for."""
    try:
        with EAGER if _has_callbacks(game) else nullcontext():
            return _Trial(game, template)
    except OtherDevice as other:
        return _first_trial(game, template.to(other.device))
    except RuntimeError as error:
        if game.dtype or template.dtype == torch.float64 or is_out_of_memory(error):
            raise
        # The spy cannot cast the weights of scripted code, which may be float64.
        with suppress(RuntimeError, TypeError):
            trial = _first_trial(game, template.double())
            trial.spy.makes_float64 = True
            return trial
        raise


def _needs(spy: Spy) -> Needs | None:
    attends = any("attention" in name for name in spy.operations)
    needs = Needs(spy.is_compiled, attends, spy.is_transformed)
    return None if needs == Needs() else needs


def _calls(callbacks: Callbacks) -> dict[str, Callable[[], Tensor]]:
    """Return a call of each of the user's own functions, by role."""
    point = _point(callbacks)
    calls: dict[str, Callable[[], Tensor]] = {
        role: partial(function, point)
        for role, function in callbacks.functions().items()
    }
    for name, player in callbacks.game.players.items():
        if player.domain is not None and not is_built_in(player.domain):
            role = f"projection of player {name!r}"
            calls[role] = partial(callbacks.prox, name, point[name], None)
    return calls


def _point(callbacks: Callbacks) -> dict[str, Tensor]:
    """Return the trial point in the dtype and on the device of the solve."""
    values = _trial_values(callbacks.game, callbacks.template)
    return {n: callbacks.prox(n, value, None).detach() for n, value in values.items()}


def _has_callbacks(game: Game) -> bool:
    return (
        not isinstance(game, QuadraticGame)
        or not all(is_box(player.domain) for player in game.players.values())
        or not all(isinstance(c, LinearConstraint) for c in game.constraints.values())
    )


def _trial_values(game: Game, template: Tensor) -> dict[str, Tensor]:
    if not _has_callbacks(game):
        return {}
    layout = game._layout
    return layout.split(template.new_full((layout.batch, layout.size), 0.5))


def _data(game: Game) -> Iterator[Data]:
    """Yield the data that the game holds outside of callbacks."""
    if isinstance(game, QuadraticGame):
        yield from (game.M, game.q)
    for module in game._modules.values():
        yield from module.parameters()
    for player in game.players.values():
        if is_built_in(player.domain):
            yield from vars(player.domain).values()
    for constraint in game.constraints.values():
        yield from constraint.weights.values()
        if constraint.soft is not None:
            yield constraint.soft
        if isinstance(constraint, LinearConstraint):
            yield from (constraint.A, constraint.b)


def _template(game: Game, tensors: list[Tensor], fallback: torch.dtype) -> Tensor:
    """Return an empty tensor with the dtype and device that ``tensors`` call for."""
    dtypes = {t.dtype for t in tensors if t.is_floating_point()} or {fallback}
    dtype = torch.float64 if torch.float64 in dtypes else torch.float32
    devices = sorted({t.device for t in tensors}, key=lambda d: d.type == "cpu")
    device = game.device or (devices[0] if devices else None)
    return torch.empty(0, dtype=game.dtype or dtype, device=device)
