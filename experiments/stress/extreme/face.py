"""Curvature and derivatives on the bounds and rows that are tight at a point."""

import numpy as np
import torch
from scipy.linalg import null_space

from experiments.stress.extreme.curves import Array
from experiments.stress.extreme.model import Model, times
from experiments.stress.extreme.regret import resolution, tight_rows

# The imaginary step: f(x + ih).imag / h is f'(x) with no cancellation.
_H = 1e-40
# From a point within the tolerance, these many Newton steps reach rounding error.
_NEWTON_STEPS = 4
# A multiplier is firm if its force is this many tolerances of an entry's terms.
_FIRM = 10
# A multiplier is absent if its force is this many roundings of the terms, or less.
_ABSENT = 4


class Face:
    """The KKT equations on the face of ``x``, (B, n), in float64.

    Their unknowns z are x and a multiplier for each of the model's rows.
    """

    @np.errstate(all="ignore")
    def __init__(self, model: Model, x: Array, tolerance: float) -> None:
        self._model, self._tolerance, self._n = model, tolerance, x.shape[-1]
        data, step = model.data, resolution(model, x, tolerance)
        self._side = 1 * (x - step <= data["lower"]) - (x + step >= data["upper"])
        if model.recipe.domain == "logit":  # Only what is too rare to matter is fixed.
            self._side = 1 * (x < tolerance * step)
        self._bound = np.where(self._side > 0, data["lower"], data["upper"])
        self._is_tight = tight_rows(model, x, step)[0]
        self._normals = model.rows(x)[1] * self._is_tight[..., None]
        sizes = model.terms(x) + data["weight"] / data["length"]
        weights = (self._side == 0) / sizes
        fit = np.nan_to_num(self._normals * weights[:, None], posinf=0, neginf=0)
        prices = -times(np.linalg.pinv(fit.swapaxes(1, 2)), weights * model.force(x))
        self._z = np.concatenate([x, prices], -1)

    @np.errstate(all="ignore")
    def curvature(self, game: int) -> tuple[float, bool]:
        """Return the least own curvature, and whether every multiplier is firm.

        The curvature is that of the Lagrangian along the moves that a player is free
        to make, over the Hessian's size. Below zero, such a move has local regret.
        Above zero and with firm multipliers, the point is a strict local minimum.
        """
        model, n = self._model, self._n
        z, size = self._z[game], model.recipe.size
        probes = self._z[:, None] + 1j * _H * np.eye(len(z))[:n]
        hessian = self._stationarity(probes.swapaxes(0, 1), 0)[:, game].imag / _H
        strengths = self._strengths(self._z)[game]
        is_held = np.concatenate([self._side[game] != 0, self._is_tight[game]])
        normals = np.concatenate([np.eye(n), self._normals[game]])
        rounding = _ABSENT * np.finfo(model.recipe.dtype).eps
        # If one inequality without a force is let go, a move or its opposite is open.
        # Dependent normals leave the forces undecided, and then all are kept.
        rank = np.linalg.matrix_rank(normals[is_held]) if is_held.any() else 0
        is_decided = rank == is_held.sum()
        loose = np.flatnonzero(is_held & (strengths <= rounding) & is_decided)
        least = np.inf
        for released in (-1, *loose):
            held = normals[is_held & (np.arange(len(z)) != released)]
            for own in np.arange(n).reshape(-1, size):
                moves = null_space(held[:, own]) if len(held) else np.eye(size)
                block = hessian[np.ix_(own, own)]
                values = np.linalg.eigvalsh(moves.T @ block @ moves)
                least = min(
                    least, values.min(initial=np.inf) / max(abs(block).max(), 1)
                )
        return least, bool(is_decided and strengths.min() > _FIRM * self._tolerance)

    @np.errstate(all="ignore")
    def derivative(self) -> tuple[Array, Array, Array]:
        """Return dx/dt, (B, n), and two measures of how well it is fixed, (B,).

        The first is the condition: by how much a relative error in the terms moves
        an entry, over its size. It is infinite at a kink and among many equilibria.
        The second is the relative change of dx/dt within a tenth of the tolerance.
        """
        z, n, model = self._z, self._n, self._model
        size = np.maximum(abs(z[:, :n]), model.unit)
        for _ in range(_NEWTON_STEPS):
            z = z - times(self._inverse(z)[0], self._equations(z, 0))
        inverse, matrix = self._inverse(z)
        slope = self._slope(z, inverse)
        terms = times(abs(matrix), np.concatenate([size, abs(z[:, n:])], -1))
        terms[:, :n] += model.terms(z[:, :n]) * (self._side == 0)
        condition = (times(abs(inverse), terms)[:, :n] / size).max(-1)
        is_smooth = self._strengths(z).min(-1) > _FIRM * self._tolerance
        # More tight rows than the free variables can follow make a kink too.
        normals = self._normals * (self._side == 0)[:, None] * size[:, None]
        normals = normals / np.maximum(abs(normals).max(-1, keepdims=True), _H)
        rank = np.linalg.matrix_rank(np.nan_to_num(normals))
        is_smooth &= rank == self._is_tight.sum(-1)
        is_near = (abs(z - self._z)[:, :n] <= _FIRM * self._tolerance * size).all(-1)
        nearby = z.copy()
        reach = z[:, :n] if model.recipe.domain == "logit" else size
        nearby[:, :n] += self._tolerance / 10 * reach * (self._side == 0)
        change = self._slope(nearby, self._inverse(nearby)[0]) - slope
        speed = np.maximum(np.linalg.norm(slope / size, axis=-1), 1)
        drift = np.linalg.norm(change / size, axis=-1) / speed
        return slope, np.where(is_smooth & is_near, condition, np.inf), drift

    def _stationarity(self, z: Array, t: complex) -> Array:
        x, prices = z[..., : self._n], z[..., self._n :] * self._is_tight
        normals = self._model.rows(x, t)[1]
        return self._model.force(x, t) + times(normals.swapaxes(-1, -2), prices)

    def _equations(self, z: Array, t: complex) -> Array:
        x, prices = z[..., : self._n], z[..., self._n :]
        entries = np.where(self._side == 0, self._stationarity(z, t), x - self._bound)
        rows = np.where(self._is_tight, self._model.rows(x, t)[0], prices)
        return np.concatenate([entries, rows], -1)

    def _inverse(self, z: Array) -> tuple[Array, Array]:
        """Return the inverse of the equations' Jacobian, and the Jacobian."""
        probes = z + 1j * _H * np.eye(z.shape[-1])[:, None]
        matrix = np.moveaxis(self._equations(probes, 0).imag / _H, 0, -1)
        # Fixed entries do not move, and a mask in their columns would spoil the rest.
        is_free = np.concatenate([self._side == 0, self._is_tight], -1)
        matrix = np.where(is_free[:, None], matrix, np.eye(z.shape[-1]))
        rows = 1 / abs(matrix).max(-1, keepdims=True)
        # NumPy would refuse the whole batch for one singular matrix.
        inverse, failed = torch.linalg.inv_ex(torch.from_numpy(matrix * rows))
        inverse[failed != 0] = torch.nan
        return inverse.numpy() * rows.swapaxes(1, 2), matrix

    def _slope(self, z: Array, inverse: Array) -> Array:
        change = self._equations(z.astype(complex), 1j * _H).imag / _H
        return -times(inverse, change)[:, : self._n]

    def _strengths(self, z: Array) -> Array:
        """Return each bound's and each row's force, over the terms that it meets.

        It is infinite for equalities and for all that is slack.
        """
        model, prices = self._model, z[:, self._n :]
        terms = model.terms(z[:, : self._n])
        terms = terms + times(abs(self._normals).swapaxes(1, 2), abs(prices))
        terms = np.maximum(terms, np.finfo(float).tiny)
        is_bound = (self._side != 0) & (model.recipe.domain != "logit")
        bounds = np.where(
            is_bound, self._side * self._stationarity(z, 0) / terms, np.inf
        )
        rows = prices * (abs(self._normals) / terms[:, None]).max(-1)
        rows = np.where(self._is_tight & ~model.equalities(), rows, np.inf)
        return np.concatenate([bounds, rows], -1)
