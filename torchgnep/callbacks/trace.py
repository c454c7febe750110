"""Tries a game's callbacks once, to learn their dtype, shapes and needs."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchgnep.callbacks.calls import Callbacks, Needs, is_out_of_memory
from torchgnep.callbacks.operations import (
    degrees_of,
    kinks_in,
    may_have_poles,
    may_mix,
    moving_part,
)
from torchgnep.callbacks.points import ReadStart, trial_point
from torchgnep.callbacks.randomness import Generators, joined, refuse_randomness
from torchgnep.callbacks.spy import Restart, Spy, cast_call
from torchgnep.callbacks.squares import has_squared_moduli, squaring
from torchgnep.callbacks.undefined import is_undefined
from torchgnep.model.constraints import FunctionConstraint
from torchgnep.model.data import array_dtype
from torchgnep.model.domains import is_custom
from torchgnep.model.game import Game, QuadraticGame
from torchgnep.model.layout import Parts
from torchgnep.model.rebuilding import data_of
from torchgnep.pytorch import private
from torchgnep.pytorch.graph import leaves_in, made_since, walk
from torchgnep.pytorch.rewrite import Rewrite, swapping
from torchgnep.pytorch.settings import EAGER
from torchgnep.pytorch.wrappers import has_tangent

# With more, it pays to join their variables once for all calls of x.flat.
_FEW_PLAYERS = 8

NO_TRANSFORMS = (
    "Only a solver runs under torch.func transforms and forward-mode AD, and only if "
    "callbacks hand their tensors to torch operations directly, not to scripted code. "
    "Call verify and the certificates outside of the transform."
)


@dataclass(frozen=True)
class Trace:
    """What a trial call of every callback showed.

    Attributes:
        callbacks: The way to call them in the solve.
        learned: The game's tensors that require a gradient, as far as they were seen.
        shapes: For each constraint function, the shape of its value after the batch.
        reads: For each constraint function, the players that it reads.
        operations: The names of the torch operations that they call.
        kinks: The non-smooth operations that costs and constraints apply to x.
        may_have_poles: Whether those may be infinite at some x.
        may_mix: Whether they may read other samples or members.
        may_hide: Whether some callback may hide part of x from autograd.
        may_miss_data: Whether they may use tensors that the trial has not seen.
        has_affine_rows: Whether the constraints are known to be.
        is_quadratic: Whether, besides, all players have costs that are.
        exact: If ``callbacks`` give first derivatives only, the way to second ones.
    """

    callbacks: Callbacks
    learned: list[Tensor]
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    reads: dict[str, set[str]] = field(default_factory=dict)
    operations: frozenset[str] = frozenset()
    kinks: frozenset[str] = frozenset()
    may_have_poles: bool = False
    may_mix: bool = False
    may_hide: bool = False
    may_miss_data: bool = False
    has_affine_rows: bool = False
    is_quadratic: bool = False
    exact: Callbacks | None = None


def trace(game: Game, start: ReadStart | None = None, is_exact: bool = True) -> Trace:
    """Call each callback under a spy, near the ``start``.

    Unless the solve ``is_exact``, callbacks may be random.
    """
    data = list(data_of(game))
    tensors = [v for v in data if isinstance(v, Tensor) and array_dtype(v) is None]
    _refuse_tangents(tensors)
    learned = [tensor for tensor in tensors if tensor.requires_grad]
    has_wide_arrays = np.dtype(np.float64) in set(map(array_dtype, data))
    fallback = torch.float64 if has_wide_arrays else torch.get_default_dtype()
    if not has_callbacks(game):
        return Trace(Callbacks(game, _template(game, tensors, fallback)), learned)
    generators = Generators() if is_exact else None
    with EAGER, torch.enable_grad():  # Then the spy sees where callbacks turn it off.
        # In float32 unless told otherwise, so that any float64 is the user's own.
        trial = _fitting_trial(game, _template(game, tensors, torch.float32), start)
        template = _template(game, tensors + trial.captured, fallback)
        is_wider = template.dtype.itemsize > trial.template.dtype.itemsize
        if is_wider or (trial.template.is_meta and not template.is_meta):
            trial = _fitting_trial(game, template, start)
    _refuse_tangents([*trial.captured, *trial.results.values()])
    found = trial.findings(is_exact)
    if generators:
        calls = trial.calls(replace(found.callbacks, safe=None))
        refuse_randomness(calls, trial.results, trial.captured, generators)
    return replace(found, learned=learned + found.learned)


def may_hide_at(found: Trace, x: Tensor) -> bool:
    """Tell whether callbacks may hide part of x on their branch at ``x``, (B, n)."""
    if found.may_hide or not found.may_miss_data:
        return found.may_hide
    with EAGER, torch.enable_grad():
        return _Trial(found.callbacks.game, x, True).findings(True).may_hide


class _Trial:
    """One call of every callback, in the dtype and on the device of ``template``."""

    def __init__(self, game: Game, x: Tensor, copies: bool = False) -> None:
        self._game, self.template, self._copies = game, x.new_empty(0), copies
        self._spy = spy = Spy(self.template, game.device is None, game.dtype is None)
        needs = Needs(spy.rewrite(), copies=copies)
        callbacks = Callbacks(game, self.template, needs)
        self._point = self._projected(callbacks, game._layout.split(x))
        self._is_new = made_since(private.next_node_number())
        self._leaves = [v.detach().requires_grad_() for v in self._point.values()]
        self._values = Parts(
            zip(self._point, map(Tensor.clone, self._leaves), strict=True)
        )
        if len(self._values) > _FEW_PLAYERS:
            whole = self._values.whole = game._layout.join(self._values)
            self._values.slices = game._layout.slices
            spy.know(whole)
        self._nodes = [value.grad_fn for value in self._values.values()]
        spy.know(*self._values.values(), *self._point.values())
        self._reads: dict[str, set[str]] = {}
        self.results = {role: call() for role, call in self.calls(callbacks).items()}
        self.captured = list(spy.captured.values())

    def _projected(
        self, callbacks: Callbacks, values: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        spy, step = self._spy, self.template.new_ones(())
        spy.know(step, *values.values())
        for name, player in self._game.players.items():
            if is_custom(player.domain):
                values[name] = callbacks.prox(name, values[name], step).detach()
            elif player.domain is not None:  # Its data is known already.
                with torch.no_grad():
                    values[name] = player.domain.project(values[name]).nan_to_num(0)
        # A projection may detach what it only uses as a shift. It has its own audit.
        spy.detaches = spy.leaves_autograd = False
        return values

    def calls(self, callbacks: Callbacks) -> dict[str, Callable[[], Tensor]]:
        """Return a call of each of the user's own functions, by role."""
        game, values = self._game, self._values

        def constraint(name: str) -> Tensor:
            profile = game._profile(values)
            self._reads[name] = profile._read
            return callbacks.constraint(name, profile)

        def gradient(function: Callable[..., Tensor]) -> Tensor:
            plain = {name: value.detach() for name, value in values.items()}
            self._spy.know(*plain.values())
            return function(plain)

        def projection(name: str) -> Tensor:
            spy, seen = self._spy, (self._spy.detaches, self._spy.leaves_autograd)
            spy.know(u := self._point[name].clone())
            result = callbacks.prox(name, u, None)
            spy.detaches, spy.leaves_autograd = seen
            return result

        calls: dict[str, Callable[[], Tensor]] = {}
        calls |= {role: partial(f, values) for role, f in callbacks.costs().items()}
        calls |= {r: partial(gradient, f) for r, f in callbacks.gradients().items()}
        for name, each in game.constraints.items():
            if isinstance(each, FunctionConstraint):
                calls[f"constraint {name!r}"] = partial(constraint, name)
        for name, player in game.players.items():
            if is_custom(player.domain):
                calls[f"projection of player {name!r}"] = partial(projection, name)
        return calls

    @property
    def has_changed_variables(self) -> bool:
        """Whether a callback has written into a variable."""
        return any(map(private.version, self._values.values()))

    def findings(self, is_exact: bool) -> Trace:
        """Read the spy's notes and the graph of the results."""
        game, spy, variables = self._game, self._spy, set(self._nodes)
        graph = walk(
            self.results.values(), lambda n: n not in variables and self._is_new(n)
        )
        moving = moving_part(graph, self._nodes)
        for place, (name, player) in enumerate(game.players.items()):
            cost = player.cost and self.results[f"cost of player {name!r}"]
            if cost is not None and not moving.get(cost.grad_fn, 0) >> place & 1:
                raise ValueError(
                    f"The cost of player {name!r} does not depend on x[{name!r}], "
                    "or is detached from it. Compute it from that variable with torch "
                    "operations, without .detach(), .item() or NumPy; or pass "
                    "gradient= instead."
                )
        # What scripted code returns looks captured too, but reads the variables.
        given = [tensor for tensor in self.captured if tensor.grad_fn not in moving]
        dims, is_opaque = len(game.batch_shape), len(given) < len(self.captured)
        may_hide = spy.detaches or spy.leaves_autograd or is_opaque
        # The graph speaks only of the branch that was taken, and of costs and rows.
        is_partial = may_hide or spy.branches
        is_unseen = bool(game._populations) or any(
            role.startswith(("gradient", "projection")) for role in self.results
        )
        degrees = {} if is_partial else degrees_of(graph, moving)

        def is_within(kind: str, degree: int) -> bool:
            own = [v for role, v in self.results.items() if role.startswith(kind)]
            return not is_partial and all(
                degrees.get(v.grad_fn, 0) <= degree for v in own
            )

        has_affine_rows = is_within("constraint", 1)
        return Trace(
            Callbacks(
                game,
                self.template,
                self._needs(given, is_exact, has_squared_moduli(graph, moving)),
                self._point,
            ),
            [
                t
                for t in (*given, *leaves_in(graph))
                if t.requires_grad and not spy.has_made(t)
            ],
            {
                n: tuple(self.results[f"constraint {n!r}"].shape[dims:])
                for n in self._reads
            },
            self._reads,
            frozenset(spy.operations),
            frozenset(kinks_in(graph, moving)),
            is_partial or may_have_poles(graph, moving),
            is_partial or is_unseen or may_mix(graph, moving, dims),
            may_hide,
            spy.branches or is_opaque,
            has_affine_rows,
            has_affine_rows and is_within("cost", 2) and is_within("gradient", -1),
        )

    def _needs(
        self, captured: list[Tensor], is_exact: bool, squares: bool
    ) -> Needs | None:
        spy, template = self._spy, self.template
        casts = (spy.makes_float64 and template.dtype != torch.float64) or any(
            tensor.is_inference()
            or (tensor.is_floating_point() and tensor.dtype != template.dtype)
            or (tensor.device != template.device and tensor.dim() > 0)
            for tensor in captured
        )
        # Under autocast, narrow tensors are what the user wants.
        casts &= not torch.is_autocast_enabled(template.device.type) or any(
            tensor.is_inference() or tensor.dtype is torch.float64
            for tensor in captured
        )
        tensors = swapping(spy.statistics) if spy.statistics else None
        operations = partial(cast_call, template) if casts else None
        if squares and not spy.is_transformed:
            operations = partial(squaring, operations)
        needs = Needs(
            Rewrite(tensors, operations) if tensors or operations else None,
            spy.is_compiled,
            any("attention" in name for name in spy.operations),
            spy.is_transformed,
            self._copies,
            is_exact
            and bool(self.results)
            and (
                any("logdet" in name for name in spy.operations)
                or bool(joined(self.results).isnan().any())
            ),
        )
        return None if needs == Needs() else needs


def _fitting_trial(game: Game, template: Tensor, start: ReadStart | None) -> _Trial:
    """Return the trial on the device and in the dtype that the callbacks call for."""
    try:
        trial = _Trial(game, x := trial_point(game, template, start))
        return _Trial(game, x, copies=True) if trial.has_changed_variables else trial
    except Restart as restart:
        return _fitting_trial(game, restart.template, start)
    except (RuntimeError, ValueError) as error:
        if is_undefined(error):
            if start is None:
                error.add_note("Pass a start at which the callbacks are defined.")
                raise
            return _Trial(game, start(template))
        if game.dtype or template.dtype == torch.float64 or is_out_of_memory(error):
            raise
        # The spy cannot cast the weights of scripted code, which may be float64.
        if isinstance(error, RuntimeError):
            with suppress(RuntimeError, TypeError):
                return _fitting_trial(game, template.double(), start)
        raise


def _refuse_tangents(tensors: list[Tensor]) -> None:
    # The level of forward mode is common to all threads, so ask the tensors.
    if private.is_in_forward_mode() and any(map(has_tangent, tensors)):
        raise RuntimeError(NO_TRANSFORMS)


def has_callbacks(game: Game) -> bool:
    """Tell whether any part of ``game`` is the user's own code."""
    return (
        not isinstance(game, QuadraticGame)
        or any(is_custom(player.domain) for player in game.players.values())
        or any(isinstance(c, FunctionConstraint) for c in game.constraints.values())
    )


def _template(game: Game, tensors: list[Tensor], fallback: torch.dtype) -> Tensor:
    """Return an empty tensor with the dtype and device that ``tensors`` call for."""
    dtypes = {t.dtype for t in tensors if t.is_floating_point()} or {fallback}
    dtype = torch.float64 if torch.float64 in dtypes else torch.float32
    devices = sorted({t.device for t in tensors}, key=lambda d: d.type == "cpu")
    device = game.device or (devices[0] if devices else None)
    return torch.empty(0, dtype=game.dtype or dtype, device=device)
