"""What makes each family of games hard."""

import numpy as np

from experiments.stress.extreme.curves import POWERS, Array
from experiments.stress.extreme.model import Model, times
from experiments.stress.extreme.planting import Planter
from experiments.stress.extreme.recipes import ExtremeRecipe

# The widest spread within one player, and the largest mask, as powers of ten.
_ORDERS = 12
# The logarithm of the largest cost at a start: its derivatives must be finite too.
_LARGEST_EXPONENT = {"float32": 60, "float64": 600}
# The furthest start, as a power of ten: a fourth power of it is finite in float32.
_FURTHEST = 8


def draw_model(recipe: ExtremeRecipe, batch: int) -> Model:
    """Return games of the recipe's family, with all data rounded to its dtype."""
    model = _FAMILIES[recipe.family](Planter(recipe, batch))
    model.slopes = {name: model.rounded(s) for name, s in model.slopes.items()}
    if model.start is not None:
        model.start = model.rounded(model.start)
    return model


def _spread(p: Planter) -> Model:
    recipe, ones = p.recipe, np.ones(p.shape)
    places = p.model.by_player(p.uniform(-0.5, 0.5))
    places[..., :2] = p.rng.permutation([-0.5, 0.5])
    factors = 10 ** (places * p.each(2, _ORDERS)[..., None])
    if recipe.form == "population":  # Members share weights, which 2**k keeps exact.
        factors = 2 ** np.log2(factors[:, :1]).round().repeat(recipe.players, 1)
    factors = factors.reshape(p.shape)
    p.data["M"] = p.monotone()
    if recipe.variant == "forces":
        p.push = p.push * factors / factors.min(-1, keepdims=True)
    elif recipe.variant == "curvatures":
        p.rescale(factors, ones)
    else:  # Alike in cost, in force or in curvature.
        p.rescale(factors ** p.rng.integers(3), factors)
    return p.balance()


def _mask(p: Planter) -> Model:
    is_masked = p.push > 0
    if p.recipe.domain != "logit":
        is_last = np.arange(p.shape[1]) % p.recipe.size == p.recipe.size - 1
        is_masked &= (p.uniform(0, 1) < 0.5) | is_last
    masks = 10 ** p.each(4, _ORDERS) * is_masked
    # A masked action costs as much as a whole other one at this probability.
    p.model.unit = 1 / np.maximum(masks, 1)
    if p.recipe.variant == "payoffs":
        return _matrix_game(p, masks)
    p.data["M"] = p.monotone() * p.recipe.coupled
    model = p.balance()
    model.data["q"] = model.rounded(np.where(is_masked, masks, model.data["q"]))
    return model


def _matrix_game(p: Planter, masks: Array) -> Model:
    model, size = p.model, p.recipe.size
    row, column = np.split(model.x, 2, -1)
    costs = p.push
    if p.recipe.domain == "logit":
        p.data["temperature"][:, 1] = p.data["temperature"][:, 0]
        costs = -p.data["temperature"][:, :1] * np.log(model.x + (model.x == 0))
    payoffs = p.rng.normal(size=(len(row), size, size))
    payoffs -= (costs[:, :size] + times(payoffs, column))[:, :, None]
    payoffs += (costs[:, size:] - times(payoffs.swapaxes(1, 2), row))[:, None, :]
    # An action is masked against every reply, or only against the first.
    replies = (p.each(0, 1) < 0.7) | (np.arange(size) == 0)
    penalty = masks[:, None, size:] * replies[:, :, None]
    penalty = penalty - masks[:, :size, None] * replies[:, None, :]
    p.data["M"] = _zero_sum(np.where(penalty != 0, penalty, payoffs))
    model.slopes = {"M": _zero_sum(p.rng.normal(size=payoffs.shape))}
    return p.round()


def _zero_sum(payoffs: Array) -> Array:
    return np.block([[0 * payoffs, -payoffs], [payoffs.swapaxes(1, 2), 0 * payoffs]])


def _exponential(p: Planter) -> Model:
    model = p.model
    model.curve, model.start = p.recipe.variant, p.inner
    exponent = _LARGEST_EXPONENT[p.recipe.dtype] ** p.each(0.3, 1)
    # At least 1, so that the cost is no steeper than the exponent says.
    distance = np.maximum(abs(p.inner - model.x).max(-1, keepdims=True), 1)
    if model.curve == "radial":
        squares = model.by_player((p.inner - model.x) ** 2).sum(-1)
        distance = np.maximum(squares.max(-1, keepdims=True), 1)
    p.data["k"] = p.data["k"] * exponent / distance
    p.data["center"] = model.x + p.uniform(-0.5, 0.5) / p.data["k"] / p.recipe.size
    p.data["M"] = p.monotone() * p.recipe.coupled
    return p.balance()


def _power(p: Planter) -> Model:
    model, is_flat = p.model, p.recipe.variant == "flat"
    model.curve = f"power {p.rng.choice(POWERS)}"
    offset = p.uniform(0.5, 2) * np.sign(p.normal())
    p.data["center"] = model.x + (0 if is_flat else offset)
    # Without its symmetric part the coupling adds no curvature to a flat root.
    matrix = p.monotone() * p.recipe.coupled
    p.data["M"] = (matrix - matrix.swapaxes(1, 2)) / 2 if is_flat else matrix
    p.balance()
    if is_flat:  # The root moves with the center, but infinitely fast with q.
        model.slopes = {"center": model.slopes["center"]}
    return model


def _saturating(p: Planter) -> Model:
    model, data = p.model, p.data
    model.curve = p.recipe.variant
    # Rivals shift a best response by half their own move at most: one equilibrium.
    shifts = abs(p.coupling()) * ~p.is_own
    data["S"] = shifts / np.maximum(2 * shifts.sum(-1).max(-1), 1)[:, None, None]
    if model.curve == "demand":
        margin = 1.2 + p.each(0, 25) * p.uniform(0.7, 1)
        data["center"] = p.uniform(0.5, 2)
        model.x = data["center"] + margin
        data["k"] = margin + np.log(margin - 1) - times(data["S"], model.x)
        data["upper"] = np.full(p.shape, np.inf)
        data["lower"] = np.zeros(p.shape)
    else:
        # The start is in the tail, but where the slope is far from underflow.
        data["center"] = model.x - times(data["S"], model.x) - p.push
        away = p.each(0.5, 4) * p.uniform(-1, 1)
        model.start = np.clip(model.x + away, data["lower"], data["upper"])
    ones = np.ones(p.shape)
    length = 2 ** p.each(-4, 4).round() * ones
    p.rescale(10 ** p.each(-2, 2) * ones, length)
    if model.start is not None:
        model.start = model.start * length
    model.slopes = {"center": p.normal() * length}
    return p.round()


def _far(p: Planter) -> Model:
    model, variant = p.model, p.recipe.variant
    model.curve = {"quartic": "power 4", "hyperbola": "hyperbola"}.get(variant)
    p.data["center"] = model.x + p.uniform(0.5, 2) * np.sign(p.normal())
    p.data["M"] = p.monotone() * (p.recipe.coupled or variant == "quadratic")
    model.start = model.x + 10 ** p.each(2, _FURTHEST) * p.uniform(-1, 1)
    return p.balance()


def _nonconvex(p: Planter) -> Model:
    """Return games with a potential and a lowest point, so with local equilibria."""
    model, variant = p.model, p.recipe.variant
    if variant == "network":
        return _network(p)
    if variant == "wells":
        model.curve, p.data["center"] = "wells", model.x
        p.data["M"] = 0.3 * p.symmetric()
    elif variant == "concave":
        p.data["M"] = 0.8 * p.symmetric() - np.eye(p.shape[1])
    else:
        p.data["M"] = p.symmetric()
    # In some games nothing holds the point, which is then on a bound with no force.
    is_held = p.each(0, 1) < 0.6
    p.push, p.levels = p.push * is_held, p.levels * is_held
    model.prices = model.prices * is_held
    p.balance()
    model.start = np.where(p.each(0, 1) < 0.5, model.x, p.inner)
    return model


def _network(p: Planter) -> Model:
    model, (batch, n), points = p.model, p.shape, 12
    inputs = p.rng.normal(size=(batch, points, 3))
    inputs[..., -1] = 1
    targets = np.sin(2 * inputs[..., 0]) + inputs[..., 1] * (1 + inputs[..., 0]) / 2
    p.data.update(inputs=inputs, targets=targets)
    p.data["M"] = 10 ** p.each(-2.5, -1)[..., None] * np.eye(n)  # The weight decay.
    model.x = np.zeros(p.shape)
    # Zero weights are a saddle, and units that start alike stay alike.
    usual, kind = p.uniform(-0.7, 0.7), p.each(0, 1)
    alike = np.tile(usual[:, :4], n // 4)
    model.start = np.where(kind < 0.6, usual, alike * (kind < 0.8))
    model.slopes = {"targets": p.rng.normal(size=targets.shape), "M": p.data["M"]}
    return p.round()


_FAMILIES = {
    "spread": _spread,
    "mask": _mask,
    "exponential": _exponential,
    "power": _power,
    "saturating": _saturating,
    "far": _far,
    "nonconvex": _nonconvex,
}
