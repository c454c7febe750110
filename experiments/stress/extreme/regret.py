"""Looks for a deviation that gains, in long doubles and with none of the library.

A player's whole regret would hide a wrong small entry behind the rounding of a huge
one. So each entry is moved alone, by ``tolerance`` times its own size, with the rows
charged at their multipliers. The point is wrong if the cost falls all along that move,
faster than ``tolerance`` times the terms of that entry's slope.
"""

import numpy as np

from experiments.stress.extreme.curves import CURVES, Array
from experiments.stress.extreme.model import Model, times


def resolution(model: Model, x: Array, tolerance: float) -> Array:
    """Return how far each entry may be from where it belongs, (B, n)."""
    return tolerance * np.maximum(abs(x), model.unit)


def tight_rows(model: Model, x: Array, step: Array) -> tuple[Array, Array]:
    """Return which rows are tight or violated, and which violated, within ``step``."""
    values, normals = model.rows(x)
    reach, is_equality = times(abs(normals), step), model.equalities()
    excess = np.where(is_equality, abs(values), values)
    return is_equality | (values >= -reach), ~(excess <= reach)


@np.errstate(all="ignore")
def flaws(model: Model, x: Array, prices: Array, tolerance: float) -> list[str]:
    """Return for each game why ``x`` and the shared ``prices`` fail, or ''.

    Saddles pass here. ``Face.curvature`` finds them.
    """
    x, data = x.astype(np.longdouble), model.data
    step = resolution(model, x, tolerance)
    is_tight, is_violated = tight_rows(model, x, step)
    is_inside = (x >= data["lower"] - step) & (x <= data["upper"] + step)
    tests = {
        "entry {} is outside its bounds": ~(is_inside & np.isfinite(x)),
        "row {} is violated": is_violated,
        "player {} gains by a small move": _gains_nearby(
            model, x, prices, is_tight, tolerance
        ),
        "entry {} gains by leaving a flat tail": _gains_afar(model, x, tolerance),
    }
    found = [""] * len(x)
    for text, fails in reversed(tests.items()):
        for game in np.flatnonzero(fails.any(-1)):
            found[game] = text.format(fails[game].argmax())
    return found


def _gains_nearby(
    model: Model, x: Array, prices: Array, is_tight: Array, tolerance: float
) -> Array:
    """Return where no multiplier of a player's own row deters all its moves."""
    data, players = model.data, model.recipe.players
    step = resolution(model, x, tolerance)
    is_equality, transposed = model.equalities(), data["A"].swapaxes(1, 2)
    prices = np.where(is_equality[players:], prices, np.maximum(prices, 0))
    prices = prices * is_tight[:, players:]
    charge = times(transposed, prices)
    allowance = tolerance * (model.terms(x) + times(abs(transposed), abs(prices)))
    # No solver can follow a slope that underflows, as near the root of a high power.
    allowance = allowance + np.finfo(model.recipe.dtype).tiny
    moves = np.eye(x.shape[-1])[:, None] * step
    ends = [np.einsum("jbj->bj", model.force(x + way * moves)) for way in (1, -1)]
    slopes = np.stack([*ends, model.force(x)]) + charge
    # No move gains if  upward + level * normal >= 0 >= downward + level * normal.
    upward = np.where(x + step < data["upper"], slopes.max(0) + allowance, np.inf)
    downward = np.where(x - step > data["lower"], slopes.min(0) - allowance, -np.inf)
    normal = model.own_rows(x)[1]
    turn = step * (model.recipe.domain == "ball")
    sides = np.concatenate([model.by_player(upward), model.by_player(-downward)], -1)
    rates = np.concatenate([model.by_player(turn + w * normal) for w in (1, -1)], -1)
    least = np.where(rates > 0, -sides / rates, -np.inf).max(-1)
    most = np.where(rates < 0, -sides / rates, np.inf).min(-1)
    least = np.where(is_equality[:players], least, np.maximum(least, 0))
    most = np.where(is_tight[:, :players], most, np.minimum(most, 0))
    return ~((least <= most) & ((rates != 0) | (sides >= 0)).all(-1))


def _gains_afar(model: Model, x: Array, tolerance: float) -> Array:
    """Return where the best response beats an entry whose slope may have vanished."""
    curve, data = CURVES.get(model.curve or ""), model.data
    if curve is None or curve.best is None:
        return np.zeros(x.shape, bool)
    u, r, k = model.arguments(x)
    ends = ((data[end] - data["center"]) / data["length"] for end in ("lower", "upper"))
    lowest = curve.value(np.clip(curve.best(r, k), *map(model.by_player, ends)), r, k)
    # An entry that is one step off a bound loses that step times its slope.
    step = model.by_player(resolution(model, x, tolerance) / data["length"])
    allowance = tolerance * abs(lowest) + step * abs(curve.slope(u, r, k))
    return ~(curve.value(u, r, k) - lowest <= allowance).reshape(x.shape)
