"""The second-order cone and the cone of positive semidefinite matrices.

Each projects by ``(u + |u|) / 2``, where ``|u|`` acts on the eigenvalues of u. With
``sqrt(u**2 + 4 s**2)`` in its place the result lies on the central path of interior
methods (the smoothing of Chen and Harker, 1993).
"""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from torchgnep.model.domains import Domain


class _Cone(Domain):
    """A cone that is its own dual."""

    @abstractmethod
    def _center(self, x: Tensor) -> Tensor:
        """Return the point shaped as ``x`` whose eigenvalues are all 1."""

    @abstractmethod
    def _smoothed(self, u: Tensor, s: Tensor) -> Tensor:
        """Return ``(u + sqrt(u**2 + 4 s**2)) / 2``; ``s`` is constant on each cone."""


class SecondOrderCone(_Cone):
    """The set ``norm(x[..., 1:]) <= x[..., 0]``, in the Euclidean norm."""

    def project(self, x: Tensor) -> Tensor:
        """Return ``x`` if it is inside, and else a point of the surface."""
        height, rest = x[..., :1], x[..., 1:]
        square = rest.square().sum(-1, keepdim=True)
        is_steep = square <= height.square()
        # Masked first: the square root has no derivative on the axis.
        norm = square.masked_fill(is_steep, 1).sqrt()
        surface = (1 + height / norm) / 2 * torch.cat([norm, rest], -1)
        return torch.where(is_steep, x.masked_fill(height < 0, 0), surface)

    def _center(self, x: Tensor) -> Tensor:
        return torch.eye(1, x.shape[-1], dtype=x.dtype, device=x.device)[0].expand_as(x)

    def _smoothed(self, u: Tensor, s: Tensor) -> Tensor:
        # Scaled, since fourth powers follow.
        size = (u.abs().amax(-1, keepdim=True) + s).detach()
        size = size.masked_fill(size == 0, 1)
        height, rest, mu = u[..., :1] / size, u[..., 1:] / size, (s / size).square()
        square = rest.square().sum(-1, keepdim=True)
        # The sum of sqrt((height +- norm)**2 + 4 mu), in a form that needs no norm.
        product = (height.square() - square).square()
        product = product + 8 * mu * (height.square() + square + 2 * mu)
        both = _root(2 * (height.square() + square + 4 * mu + _root(product)))
        slope = 2 * height / both.masked_fill(both == 0, 1)
        smooth = (u + size * torch.cat([both / 2, slope * rest], -1)) / 2
        return torch.where(s > 0, smooth, self.project(u))

    def _fault(self, batch_shape: tuple[int, ...], shape: tuple[int, ...]) -> str:
        if not shape:
            return (
                "acts on the last axis, but the variable is a scalar. Give it a "
                "shape, or use Box(0)."
            )
        return ""


def _root(v: Tensor) -> Tensor:
    """Return the square root, with the derivative 0 at 0."""
    return v.masked_fill(v == 0, 1).sqrt().masked_fill(v == 0, 0)


class SemidefiniteCone(_Cone):
    """The symmetric matrices, on the last two axes, with no negative eigenvalue.

    Its derivatives are right at repeated eigenvalues, where those of ``eigh`` are NaN.
    """

    def project(self, x: Tensor) -> Tensor:
        """Return the symmetric part of ``x``, with its negative eigenvalues at 0."""
        return self._smoothed(x, x.new_zeros(1, 1))

    def _center(self, x: Tensor) -> Tensor:
        return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device).expand_as(x)

    def _smoothed(self, u: Tensor, s: Tensor) -> Tensor:
        u, mu = (u + u.mT) / 2, s.square()
        # eigh would raise for the whole batch.
        is_broken = ~u.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        values, Q = torch.linalg.eigh(u.detach().masked_fill(is_broken, 0))
        roots = torch.hypot(values, 2 * s.detach()[..., 0])
        inner = torch.diag_embed(values + roots)
        if torch.is_grad_enabled():
            change = Q.mT @ (u - u.detach()) @ Q
            inner = (
                inner + change + _root_change(values, roots, change, mu - mu.detach())
            )
        x: Tensor = Q @ inner @ Q.mT
        return ((x + x.mT) / 4).masked_fill(is_broken, math.nan)

    def _fault(self, batch_shape: tuple[int, ...], shape: tuple[int, ...]) -> str:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            return (
                f"holds square matrices, but the variable has the shape {shape}. Use "
                "a Player of shape (k, k); a QuadraticGame has only vectors."
            )
        return ""


def _root_change(values: Tensor, roots: Tensor, change: Tensor, mu: Tensor) -> Tensor:
    """Return how ``R = sqrt(U**2 + 4 s**2)`` changes, to second order.

    ``change`` is that of U, and ``mu`` that of ``s**2``. In the eigenvectors' basis,
    each order E solves ``R E + E R = known``. That divides by sums of eigenvalues of
    R, and never by their differences.
    """
    sums = roots[..., :, None] + roots[..., None, :]
    inverse = sums.masked_fill(sums < torch.finfo(sums.dtype).tiny ** 0.5, math.inf)
    inverse = inverse.reciprocal()
    first = (values[..., :, None] + values[..., None, :]) * inverse * change
    first = first + mu * torch.diag_embed(4 * inverse.diagonal(0, -2, -1))
    return first + (change @ change - first @ first) * inverse
