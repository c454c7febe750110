"""GMRES on a game with L1 balls, in the variables and multipliers alone.

The sets' own equations are linear and independent of each other, so they are solved
exactly, as by a constraint preconditioner (Keller, Gould and Wathen, 2000). Otherwise
GMRES would carry four unknowns for each variable, and stall on their saddle points.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgnep.linalg.krylov import Product
from torchgnep.linalg.matrices import SparseMatrix, add_up, take
from torchgnep.linalg.scaling import Scaling
from torchgnep.linalg.systems import Answer, LinearMap, System
from torchgnep.model.layout import concatenate
from torchgnep.problem.conditions import Conditions, Evaluation
from torchgnep.problem.split_rows import SplitRows
from torchgnep.structure.derivatives import GraphJacobian

# The least scaled diagonal of a part. It only keeps 1 / diagonal finite.
_LEAST_DIAGONAL = 1e-13


def is_reducible(conditions: Conditions) -> bool:
    """Tell whether the game has L1 balls, and no custom domain."""
    return isinstance(conditions.sets, SplitRows) and not conditions.sizes[3]


class Core:
    """K's block on z = (x, multipliers), by autograd, and the sets at ``w``."""

    def __init__(self, conditions: Conditions, at: Evaluation, w: Tensor) -> None:
        assert isinstance(conditions.sets, SplitRows)
        self.sets, self._problem = conditions.sets, conditions.problem
        self.x, _, prices, _ = conditions.split(w)
        self.normals = self.sets.whole.jacobian(self.x)
        self.curvature = conditions.padded(self.sets.curvature(prices))
        with torch.enable_grad():
            self._graph = GraphJacobian(concatenate(at.operator).to(at.z), at.z)

    def product(self, v: Tensor) -> Tensor:
        """Return the block times ``v``, (B, n + m)."""
        return self._counted(self._graph.product, v)

    def transposed(self, v: Tensor) -> Tensor:
        """Return its transpose times ``v``."""
        return self._counted(self._graph.transposed, v)

    def _counted(self, product: Product, v: Tensor) -> Tensor:
        self._problem.work.jacobian_products += 1
        return product(v.to(self._problem.template)).nan_to_num(0, 0, 0).to(v)


class ReducedSystem(System):
    """A system in ``(z, nu, s, p, q)``, of which ``inner`` solves only for z.

    ``inner`` takes a matrix, a diagonal, the free entries, a scaling and a ridge.
    """

    def __init__(
        self,
        matrix: LinearMap,
        core: Core,
        diagonal: Tensor,
        free: Tensor,
        scaling: Scaling,
        ridge: Tensor,
        inner: Callable[[LinearMap, Tensor, Tensor, Scaling, Tensor], System],
    ) -> None:
        step, size = scaling.step, free.shape[1] - len(core.sets)
        diagonal = torch.addcdiv(diagonal, ridge, step)
        super().__init__(matrix, diagonal, free, scaling)
        sets = _SetSolver(
            core.sets, core.normals, diagonal + core.curvature, free, step
        )
        self._core, self._size, self._sets = core, size, sets
        self._inner = inner(
            _Tangential(core, sets),
            sets.diagonal,
            sets.compliance > 0,
            Scaling(scaling.left[:, :size], scaling.right[:, :size]),
            torch.zeros_like(ridge),
        )

    def solve(
        self, rhs: Tensor, accuracy: Tensor | float, transpose: bool = False
    ) -> Answer:
        """Meet the sets' equations first, and then move only along them."""
        sets, size = self._sets, self._size
        multiply = self._core.transposed if transpose else self._core.product
        rhs = rhs.masked_fill(self._pinned, 0)
        rhs = sets.mirrored(rhs) if transpose else rhs
        own, others = rhs[:, :size], rhs[:, size:]

        def left_over(z: Tensor) -> Tensor:
            return own - multiply(z) + sets.stiffness * z

        first = sets.solve(torch.zeros_like(own), others)[:, :size]
        found, error = self._inner.solve(left_over(first), accuracy, transpose)
        # Where a variable cannot move, a price takes up all force that is left on it.
        mobility = sets.stiffness * sets.compliance
        force = left_over(first + sets.along(found)).mul_(1 - mobility)
        y = sets.solve(force.addcmul_(sets.stiffness, found), others)
        y[:, :size] = first + sets.along(found)
        return Answer(sets.mirrored(y) if transpose else y, error)

    def response(self, y: Tensor) -> Tensor:
        """Return ``K @ y``, without a pass through the graph of the sets."""
        core, (z, prices) = self._core, y.tensor_split([self._size], 1)
        rows = core.sets.jacobian(core.x)
        n, response = rows.shape[1], core.curvature * y
        response[:, :n] += rows.transposed(prices)
        response[:, : self._size] += core.product(z)
        response[:, self._size :] = core.sets.coupling.product(prices)
        response[:, self._size :] -= rows.product(z[:, :n])
        return response


class _Tangential:
    """The core on moves along the sets, and the stand-in stiffness across them."""

    def __init__(self, core: LinearMap, sets: "_SetSolver") -> None:
        self._core, self._sets = core, sets

    def product(self, v: Tensor) -> Tensor:
        along = self._sets.along(v)
        return self._core.product(along).addcmul_(self._sets.stiffness, v - along)

    def transposed(self, v: Tensor) -> Tensor:
        along = self._sets.along(v)
        return self._core.transposed(along).addcmul_(self._sets.stiffness, v - along)


class _SetSolver:
    """Solves the system in which the diagonal ``stiffness`` stands in for the core.

    With a and b the inverse diagonals of p and q, or 0 where those are pinned, an L1
    ball acts as one row with the normals ``(a - b) / (a + b)``, and adds
    ``1 / (a + b)`` to its variables' diagonal.

    Attributes:
        stiffness: (B, n + m), one over the step.
        diagonal: Likewise, what the system and the L1 balls add to the core.
        compliance: Likewise, one over the sum of both; 0 where z cannot move.
    """

    def __init__(
        self,
        sets: SplitRows,
        normals: SparseMatrix,
        diagonal: Tensor,
        free: Tensor,
        step: Tensor,
    ) -> None:
        pattern, j = normals.pattern, len(sets.entries)
        self._sizes = [free.shape[1] - len(sets), len(sets.whole), j, j, j]
        self._balls = pattern.rows[sets.entries]
        self._columns = pattern.columns[sets.entries]
        own, of_nu, self._of_s = diagonal.split(self._sizes, 1)[:3]
        inverse = free / torch.maximum(diagonal, _LEAST_DIAGONAL / step)
        a, b = self._a, self._b = inverse.split(self._sizes, 1)[3:]
        is_free, has_price = free.split(self._sizes, 1)[:2]
        self.stiffness = step[:, : self._sizes[0]].reciprocal()
        self._whole_stiffness = take(self.stiffness + own, self._columns)

        self._give = give = a + b + self._of_s
        self._signs = ((a - b) / give).nan_to_num_(0)
        own = own.index_add(1, self._columns, give.reciprocal())
        self.compliance = is_free / (self.stiffness + own)
        self.diagonal = own.nan_to_num_(0, 0)
        values = normals.values.expand(len(free), -1)
        self._normals = normals.with_values(
            values.index_copy(1, sets.entries, self._signs)
        )
        slack = self._by_ball((4 * a * b + (a + b) * self._of_s) / give)
        squares = self._normals.with_values(self._normals.values.square())
        pivot = of_nu + slack + squares.product(self.compliance[:, : pattern.shape[1]])
        self._price_step = (has_price / pivot).nan_to_num_(0, 0)

    def _by_ball(self, terms: Tensor) -> Tensor:
        return add_up(terms.nan_to_num_(0), self._balls, self._sizes[1])

    def _priced(self, z: Tensor, excess: Tensor | float) -> tuple[Tensor, Tensor]:
        """Return ``z`` as moved by the prices that meet the rows, and those prices."""
        n = self._normals.shape[1]
        prices = (self._normals.product(z[:, :n]) + excess).mul_(self._price_step)
        force = self._normals.transposed(prices)
        force = pad(force, (0, z.shape[1] - n)) if n < z.shape[1] else force
        return torch.addcmul(z, self.compliance, force, value=-1), prices

    def along(self, v: Tensor) -> Tensor:
        """Return the part of a move, (B, n + m), that keeps to the sets' rows."""
        return self._priced(v, 0.0)[0]

    def solve(self, force: Tensor, others: Tensor) -> Tensor:
        """Return (z, nu, s, p, q), given the right sides of z and of the others."""
        a, b, give, of_s = self._a, self._b, self._give, self._of_s
        r_nu, r_s, r_p, r_q = others.split(self._sizes[1:], 1)
        shift = (a * r_p - b * r_q - r_s) / (1 + give * self._whole_stiffness)
        z = (self.compliance * force).index_add_(1, self._columns, shift)
        parts = a * (2 * b + of_s) * r_p + b * (2 * a + of_s) * r_q
        z, nu = self._priced(z, r_nu + self._by_ball(self._signs * r_s + parts / give))

        x, price = take(z, self._columns), take(nu, self._balls)
        s = take(force, self._columns) - self._whole_stiffness * x
        # The part with the larger inverse would magnify rounding; x tells it instead.
        gap, p, q = r_s + x - of_s * s, a * (r_p - price + s), b * (r_q - price - s)
        p, q = torch.where(a > b, gap + q, p), torch.where(b > a, p - gap, q)
        return torch.cat([z, nu, s, p, q], 1)

    def mirrored(self, y: Tensor) -> Tensor:
        """Negate nu and s, which turns the sets' equations into their transposes."""
        z, nu, s, p, q = y.split(self._sizes, 1)
        return torch.cat([z, -nu, -s, p, q], 1)
