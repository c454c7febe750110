"""Games in mixed strategies: matrix, polymatrix, normal-form and team games.

By the custom of the field they take payoffs; a player's cost is minus its payoff.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchgnep.games._data import GameData, positive, real
from torchgnep.games._pickling import picklable
from torchgnep.games._strategies import Allowed, Strategies
from torchgnep.model.constraints import Constraint, Inequality, LinearInequality
from torchgnep.model.data import Data, as_data, shape_of
from torchgnep.model.game import Game, QuadraticGame
from torchgnep.model.players import Callback, Player, Population
from torchgnep.model.profile import Profile


def matrix_game(
    payoffs: Data,
    column_payoffs: Data | None = None,
    *,
    temperature: Data | None = None,
    allowed: Allowed = None,
) -> Game:
    """The players ``"row"`` and ``"column"`` each mix their actions.

    A zero-sum game is monotone. Any other may have several equilibria, and the solver
    may fail to find one; the status tells.

    Args:
        payoffs: ``(*batch, rows, columns)``. The row player maximises
            ``row @ payoffs @ column``.
        column_payoffs: The same for the column player, in the same layout. By default
            ``-payoffs``.
        temperature: ``(*batch,)``, positive. It selects the logit equilibrium, where
            each strategy is ``softmax(expected payoffs / temperature)``.
        allowed: Masks, ``(*batch, actions)``, by player's name or as a list in the
            players' order; None allows all. An action that is not allowed gets exactly
            zero, and its payoffs are ignored, even if they are infinite or NaN. The
            same holds for an action whose payoffs all lie beyond -1e19 or 1e19.
    """
    strategies = Strategies(allowed, {"row": ("rows",), "column": ("columns",)})
    data = GameData(
        **strategies.arguments,
        payoffs=real(payoffs, "rows", "columns"),
        column_payoffs=real(column_payoffs, "rows", "columns"),
        temperature=positive(temperature),
    )
    own = data["payoffs"]
    other = -own if column_payoffs is None else data["column_payoffs"]
    return _pairwise_game(
        {("row", "column"): own, ("column", "row"): other.mT},
        {"row": data.sizes["rows"], "column": data.sizes["columns"]},
        data,
        strategies,
    )


def polymatrix_game(
    payoffs: Mapping[tuple[str, str], Data],
    *,
    temperature: Data | None = None,
    allowed: Allowed = None,
) -> Game:
    """Each player uses one mixed strategy in matrix games against its neighbours.

    Player i maximises ``sum_j x[i] @ payoffs[i, j] @ x[j]``. The game is monotone if
    ``payoffs[j, i] == -payoffs[i, j].mT`` for all pairs; otherwise see ``matrix_game``.

    Args:
        payoffs: For a pair of names (i, j), what i gets against j:
            ``(*batch, actions of i, actions of j)``. A missing pair pays nothing. The
            players are ordered as they first appear.
        temperature: As in ``matrix_game``.
        allowed: As in ``matrix_game``.
    """
    if not isinstance(payoffs, Mapping) or not payoffs:
        raise TypeError(
            "payoffs must map pairs of names to matrices. Pass, for example, "
            "{('a', 'b'): A, ('b', 'a'): B}."
        )
    for pair in payoffs:
        names = isinstance(pair, tuple) and all(isinstance(n, str) for n in pair)
        if not names or len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(
                f"payoffs has the key {pair!r}. Use a tuple of two different names."
            )
    labels = {pair: f"payoffs[{pair!r}]" for pair in payoffs}
    axes = {name: f"actions of {name!r}" for pair in payoffs for name in pair}
    strategies = Strategies(allowed, {name: (axis,) for name, axis in axes.items()})
    data = GameData(
        **strategies.arguments,
        **{labels[i, j]: real(A, axes[i], axes[j]) for (i, j), A in payoffs.items()},
        temperature=positive(temperature),
    )
    return _pairwise_game(
        {pair: data[label] for pair, label in labels.items()},
        {name: data.sizes[axis] for name, axis in axes.items()},
        data,
        strategies,
    )


@picklable
def normal_form(
    payoffs: Sequence[Data] | Tensor | np.ndarray,
    temperature: Data | None = None,
    *,
    allowed: Allowed = None,
) -> Game:
    """Any number of players mix their actions, and maximise their expected payoffs.

    The players are named ``0, 1, ...``. The game need not be monotone; see
    ``matrix_game``.

    Args:
        payoffs: One table for each of the n players, in a list or along the first axis.
            ``payoffs[i]`` is ``(*batch, actions of 0, ..., actions of n - 1)``.
        temperature: As in ``matrix_game``.
        allowed: As in ``matrix_game``.
    """
    is_array = isinstance(payoffs, Tensor | np.ndarray) and payoffs.ndim > 0
    if not (is_array or isinstance(payoffs, list | tuple)) or not len(payoffs):
        raise TypeError("payoffs must hold one table for each player. Pass a list.")
    axes = {str(index): f"actions of player {index}" for index in range(len(payoffs))}
    strategies = Strategies(allowed, {name: (axis,) for name, axis in axes.items()})
    for name, table in zip(axes, payoffs, strict=True):
        if len(shape := shape_of(as_data(table, f"payoffs[{name}]"))) < len(axes):
            raise ValueError(
                f"payoffs[{name}] has shape {shape}, but there are {len(axes)} "
                "players. Give it an axis for the actions of each."
            )
    data = GameData(
        **strategies.arguments,
        **{
            f"payoffs[{name}]": real(table, *axes.values())
            for name, table in zip(axes, payoffs, strict=True)
        },
        temperature=positive(temperature),
    )
    tables = {name: data[f"payoffs[{name}]"] for name in axes}
    sizes = {name: data.sizes[axis] for name, axis in axes.items()}
    if len(axes) == 2:
        pairs = {("0", "1"): tables["0"], ("1", "0"): tables["1"].mT}
        return _pairwise_game(pairs, sizes, data, strategies)
    for table in tables.values():
        strategies.read_fills(table, *axes)
    for player, mask in strategies.masks(data).items():
        shape = tuple(size if name == player else 1 for name, size in sizes.items())
        tables = {n: t.where(mask.unflatten(-1, shape), 0) for n, t in tables.items()}
    players = {
        name: Player(sizes[name], None, domain, gradient=_losses(tables, name))
        for name, domain in strategies.domains(data).items()
    }
    return Game(players, batch_shape=data.batch_shape)


def _losses(tables: Mapping[str, Tensor], name: str) -> Callback:
    """Return the function that gives minus the expected payoff of each own action."""
    count, rivals = len(tables), [other for other in tables if other != name]
    flat = -tables[name].movedim(int(name) - count, -count).flatten(-count)

    def gradient(x: Profile) -> Tensor:
        losses = flat
        for rival in reversed(rivals):
            table = losses.unflatten(-1, (-1, x[rival].shape[-1]))
            losses = (x[rival].unsqueeze(-2) @ table.mT).squeeze(-2)
        return losses.expand_as(x[name])

    return gradient


def _pairwise_game(
    payoffs: Mapping[tuple[str, str], Tensor],
    sizes: Mapping[str, int],
    data: GameData,
    strategies: Strategies,
) -> Game:
    batch = torch.broadcast_shapes(*(block.shape[:-2] for block in payoffs.values()))
    zero = torch.zeros((), dtype=data.dtype, device=data.device)

    for pair, table in payoffs.items():
        strategies.read_fills(table, *pair)

    def block(i: str, j: str) -> Tensor:
        return payoffs.get((i, j), zero).expand(*batch, sizes[i], sizes[j])

    M = -torch.cat([torch.cat([block(i, j) for j in sizes], -1) for i in sizes], -2)
    q = zero.expand(*data.batch_shape, M.shape[-1])
    return QuadraticGame(M, q, sizes, [*strategies.domains(data).values()])


@picklable
def team_game(
    payoffs: Data,
    *,
    first_limits: Data | None = None,
    second_limits: Data | None = None,
    first_usage: Data | None = None,
    second_usage: Data | None = None,
    temperature: Data | None = None,
    allowed: Allowed = None,
) -> Game:
    """Each member of one team plays a zero-sum game with each member of the other.

    The populations are ``"first"``, ``(members, actions)``, and ``"second"``,
    ``(rivals, rival actions)``; each member mixes actions. The first team maximises
    and the second minimises ``sum_ij first[i] @ payoffs[i, j] @ second[j]``. The
    members of a team share its limits, which hold in expectation, as the constraint
    ``"first_limits"`` or ``"second_limits"``. The game is monotone.

    Args:
        payoffs: ``(*batch, members, rivals, actions, rival actions)``.
        first_limits: ``(*batch, actions)``, the most members that may take each
            action. With ``first_usage``: ``(*batch, resources)``, the most that the
            team may use of each resource.
        second_limits: The same for the second team.
        first_usage: ``(*batch, resources, members, actions)``, how much of a resource
            a member's action takes.
        second_usage: The same for the second team.
        temperature: As in ``matrix_game``. The payoffs inside the softmax are net of
            the prices of the resources, which are the multipliers.
        allowed: As in ``matrix_game``; a team's mask is ``(*batch, members, actions)``.
    """
    for team, limits, usage in (
        ("first", first_limits, first_usage),
        ("second", second_limits, second_usage),
    ):
        if limits is None and usage is not None:
            raise ValueError(f"{team}_usage has no effect alone. Pass {team}_limits.")
    first_rows = "actions" if first_usage is None else "resources"
    second_rows = "rival actions" if second_usage is None else "rival resources"
    strategies = Strategies(
        allowed,
        {"first": ("members", "actions"), "second": ("rivals", "rival actions")},
    )
    data = GameData(
        **strategies.arguments,
        payoffs=real(payoffs, "members", "rivals", "actions", "rival actions"),
        first_limits=real(first_limits, first_rows),
        second_limits=real(second_limits, second_rows),
        first_usage=real(first_usage, first_rows, "members", "actions"),
        second_usage=real(second_usage, second_rows, "rivals", "rival actions"),
        temperature=positive(temperature),
    )
    *_, members, rivals, actions, rival_actions = data["payoffs"].shape
    matrix = data["payoffs"].transpose(-3, -2).flatten(-2).flatten(-3, -2)
    strategies.read_fills(matrix, "first", "second")
    strategies.group("first", members)
    strategies.group("second", rivals)
    masks = strategies.masks(data)
    for team, mask in masks.items():
        matrix = matrix.where(mask.flatten(-2).unsqueeze(-1 - (team == "second")), 0)

    def first_gradient(x: Profile) -> Tensor:
        gains = x["second"].flatten(-2).unsqueeze(-2) @ matrix.mT
        return -gains.reshape(x["first"].shape)

    def second_gradient(x: Profile) -> Tensor:
        losses = x["first"].flatten(-2).unsqueeze(-2) @ matrix
        return losses.reshape(x["second"].shape)

    first, second = strategies.domains(data).values()
    players = {
        "first": Population(members, actions, None, first, gradient=first_gradient),
        "second": Population(
            rivals, rival_actions, None, second, gradient=second_gradient
        ),
    }
    constraints = {
        f"{team}_limits": _team_limits(team, data, masks.get(team))
        for team in players
        if f"{team}_limits" in data
    }
    return Game(players, constraints, batch_shape=data.batch_shape)


def _team_limits(team: str, data: GameData, mask: Tensor | None) -> Constraint:
    limits = data[f"{team}_limits"]
    if f"{team}_usage" in data:
        usage = data[f"{team}_usage"].flatten(-2)
        if mask is not None:
            usage = usage.where(mask.flatten(-2).unsqueeze(-2), 0)
        return LinearInequality(usage, limits, over=team, binds=team)
    return Inequality(lambda x: x[team].sum(-2) - limits, binds=team)
