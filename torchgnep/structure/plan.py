"""How to get a sparse Jacobian: the sums to lift, the pattern and its colours."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchgnep.linalg.matrices import Pattern
from torchgnep.structure.colouring import Sweep, split_and_colour
from torchgnep.structure.graph import LiftedJacobian

# A fuller matrix is faster to use in dense form.
_MAX_DENSITY = 0.25
# A sum stays lifted if that divides the entries it causes by more than this.
_LEAST_GAIN = 2


@dataclass(frozen=True, eq=False)
class Plan:
    """All that is known of a sparse Jacobian, but for its values.

    Attributes:
        lifts: The size of each lifted sum, by its index among the graph's long sums.
        has_forward: Whether forward products are thought to work.
        support: Where [[S, U], [V, T]] may be nonzero.
        sweeps: The products that give those entries.
        probed: Their places, in the order of the sweeps.
        pattern: These, and then the places of the -I that is added to T.
    """

    lifts: dict[int, int]
    has_forward: bool
    support: csr_array
    sweeps: tuple[Sweep, Sweep]
    probed: Pattern
    pattern: Pattern

    @classmethod
    def of(
        cls,
        support: csr_array,
        sizes: dict[int, int],
        has_forward: bool,
        device: torch.device,
    ) -> "Plan | None":
        """Plan for the lifted sums of these ``sizes``, by index. None if too dense."""
        shape, lifted = support.shape, sum(sizes.values())
        if support.nnz > _MAX_DENSITY * (shape[0] - lifted) * (shape[1] - lifted):
            return None
        entries = np.stack(support.nonzero()).astype(np.int64)
        rows, columns = entries
        forward, of_rows, of_columns = split_and_colour(
            rows, columns, shape, has_forward
        )
        back = Sweep.of(True, of_rows, (rows[~forward], columns[~forward]), device)
        forth = Sweep.of(False, of_columns, (columns[forward], rows[forward]), device)
        ordered = np.c_[
            entries[:, ~forward][:, back.order],
            entries[:, forward][:, forth.order],
            np.array(shape)[:, None] + np.arange(-lifted, 0),
        ]
        places = torch.as_tensor(np.ascontiguousarray(ordered), device=device)
        probed = Pattern(places[0, : len(rows)], places[1, : len(rows)], shape)
        pattern = Pattern(places[0], places[1], shape)
        return cls(sizes, has_forward, support, (back, forth), probed, pattern)

    @property
    def products(self) -> int:
        """What one evaluation costs."""
        return sum(sweep.count for sweep in self.sweeps)

    def values(self, graph: LiftedJacobian) -> Tensor:
        """Return the entries at ``pattern``, (B, k)."""
        parts = [part for sweep in self.sweeps for part in sweep.read(graph)]
        identity = graph.template.new_ones(graph.batch, graph.lifted)
        return torch.cat([*parts, -identity], -1)


def lower_idle_sums(
    support: csr_array, sizes: dict[int, int]
) -> tuple[csr_array, dict[int, int]]:
    """Eliminate the lifted sums that spare few entries; return the rest likewise."""
    kept, behind = {}, sum(sizes.values())
    for index, size in sizes.items():
        (height, width), after = support.shape, behind - size
        rows = np.arange(height - behind, height - after)
        columns = np.arange(width - behind, width - after)
        terms, uses, behind = support[rows], support[:, columns], after
        fill = terms.sum(1) @ uses.sum(0)
        if fill > _LEAST_GAIN * (terms.nnz + uses.nnz + size):
            kept[index] = size
            continue
        support = (support + uses @ terms)[np.delete(np.arange(height), rows)]
        support = support[:, np.delete(np.arange(width), columns)]
    return support, kept
