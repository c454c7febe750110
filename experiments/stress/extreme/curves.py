"""The terms of a cost that are not quadratic, each with its derivative by hand.

They take tensors, for the solver, and long or complex arrays, for the judge. The last
axis runs over one player's variables ``u``; ``r`` is the shift that its rivals cause,
and ``k`` a parameter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import wrightomega

Array = Any


class Curve(NamedTuple):
    """A cost term for each variable.

    Attributes:
        value: ``value(u, r, k)``. A player pays the sum over the last axis.
        slope: The derivative of that sum in ``u``.
        best: ``best(r, k)``, the best response, for a curve with a flat tail.
    """

    value: Callable[[Array, Array, Array], Array]
    slope: Callable[[Array, Array, Array], Array]
    best: Callable[[Array, Array], Array] | None = None


def _exp(z: Array) -> Array:
    return z.exp() if torch.is_tensor(z) else np.exp(z)


def _sigmoid(z: Array) -> Array:
    return z.sigmoid() if torch.is_tensor(z) else 1 / (1 + np.exp(-z))


def _radial(u: Array, k: Array) -> Array:
    return _exp((k * u * u).sum(-1)[..., None])


def _power(p: int) -> Curve:
    return Curve(lambda u, r, k: u**p / p, lambda u, r, k: u ** (p - 1))


POWERS = (4, 6, 8, 12, 20)

CURVES = {
    "exp": Curve(lambda u, r, k: _exp(k * u) / k, lambda u, r, k: _exp(k * u)),
    "cosh": Curve(
        lambda u, r, k: (_exp(k * u) + _exp(-k * u)) / k,
        lambda u, r, k: _exp(k * u) - _exp(-k * u),
    ),
    "radial": Curve(
        lambda u, r, k: _radial(u, k) / u.shape[-1] + 0 * u,
        lambda u, r, k: 2 * k * u * _radial(u, k),
    ),
    **{f"power {p}": _power(p) for p in POWERS},
    "hyperbola": Curve(
        lambda u, r, k: (1 + u * u) ** 0.5, lambda u, r, k: u / (1 + u * u) ** 0.5
    ),
    "demand": Curve(
        lambda u, r, k: -u * _sigmoid(k + r - u),
        lambda u, r, k: _sigmoid(k + r - u) * (u * _sigmoid(u - k - r) - 1),
        lambda r, k: 1 + wrightomega((k + r - 1).astype(float)),
    ),
    "gaussian": Curve(
        lambda u, r, k: -_exp(-((u - r) ** 2) / 2),
        lambda u, r, k: (u - r) * _exp(-((u - r) ** 2) / 2),
        lambda r, k: r,
    ),
    "lorentzian": Curve(
        lambda u, r, k: -1 / (1 + (u - r) ** 2),
        lambda u, r, k: 2 * (u - r) / (1 + (u - r) ** 2) ** 2,
        lambda r, k: r,
    ),
    "wells": Curve(lambda u, r, k: u**4 / 4 - u**2 / 2, lambda u, r, k: u**3 - u),
}


def network_loss(w: Array, inputs: Array, targets: Array) -> Array:
    """Return half the mean squared error of a tanh network with one hidden layer.

    Shapes: ``w`` (..., 4 * units), for each unit three weights in and one out;
    ``inputs`` (..., points, 3), with a column of ones; ``targets`` (..., points).
    """
    return (_network(w, inputs, targets)[-1] ** 2).mean(-1) / 2


def network_slope(w: Array, inputs: Array, targets: Array) -> Array:
    """Return the derivative of ``network_loss`` in ``w``, for arrays."""
    hidden, outward, errors = _network(w, inputs, targets)
    errors = errors[..., None] / targets.shape[-1]
    inward = (errors * outward * (1 - hidden**2)).swapaxes(-1, -2) @ inputs
    slopes = np.concatenate([inward, (errors * hidden).sum(-2)[..., None]], -1)
    return slopes.reshape(w.shape)


def _network(w: Array, inputs: Array, targets: Array) -> tuple[Array, Array, Array]:
    units = w.reshape(*w.shape[:-1], -1, 4).swapaxes(-1, -2)
    sums, outward = inputs @ units[..., :3, :], units[..., 3:, :]
    hidden = sums.tanh() if torch.is_tensor(sums) else np.tanh(sums)
    return hidden, outward, (hidden * outward).sum(-1) - targets
