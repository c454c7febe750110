import numpy as np
import pytest
import torch

from torchgnep.linalg.assembly import Assembler, Block, compact
from torchgnep.linalg.matrices import DenseMatrix, Pattern, SparseMatrix


def random_block(rng, size):
    """Return a block of any form, and what it adds to the sum."""
    shape, batch = tuple(rng.integers(0, 9, 2).tolist()), rng.choice([1, 3])
    values = rng.standard_normal((batch, *shape)) * (rng.random(shape) < 0.5)
    matrix = DenseMatrix(torch.tensor(values))
    if rng.random() < 0.5:
        rows, columns = (torch.tensor(v) for v in values[0].nonzero())
        pattern = Pattern(rows, columns, shape)
        matrix = SparseMatrix(pattern, matrix.values[:, rows, columns])
    transposed, sign = bool(rng.random() < 0.5), float(rng.choice([1, -1, 2]))
    values = values.swapaxes(1, 2) if transposed else values
    given, places = [], []
    for length in values.shape[1:]:
        start, is_offset = int(rng.integers(4)), rng.random() < 0.6
        own = start + np.arange(length) if is_offset else rng.permutation(size)[:length]
        given.append(start if is_offset else torch.tensor(own))
        places.append(own)
    total = np.zeros((3, size, size))
    total[:, places[0][:, None], places[1]] = sign * values
    return Block(matrix, *given, transposed, sign), total


@pytest.mark.parametrize(("size", "form"), [(12, DenseMatrix), (80, SparseMatrix)])
def test_blocks_of_any_form_add_up(size, form):
    rng, assemble = np.random.default_rng(0), Assembler()
    for _ in range(50):
        blocks, parts = zip(*(random_block(rng, size) for _ in range(4)), strict=True)
        with torch.device("meta"):
            total = assemble(blocks, size)
        assert isinstance(total, form)
        torch.testing.assert_close(
            total.dense().expand(3, -1, -1), torch.tensor(sum(parts))
        )


def test_the_pattern_is_kept_while_the_blocks_lie_the_same_way():
    assemble, eye = Assembler(), compact(DenseMatrix(torch.eye(70)[None]))
    first = assemble([Block(eye, 0, torch.arange(70))], 71)
    second = assemble([Block(eye.with_values(2 * eye.values), 0, torch.arange(70))], 71)
    moved = assemble([Block(eye, 0, torch.arange(1, 71))], 71)
    assert second.pattern is first.pattern
    assert second.dense().equal(2 * first.dense())
    assert moved.dense()[0].equal(torch.ones(70).diag(1))


@pytest.mark.parametrize("transposed", [False, True])
def test_compact_keeps_every_entry_of_every_sample(transposed):
    values = torch.zeros(3, 50, 60)
    values[0, 1, 2], values[1, 3, 4], values[2, 5, 6] = 1, -1, torch.nan
    values = values.mT if transposed else values
    matrix = compact(DenseMatrix(values))
    assert matrix.values.shape == (3, 3)
    torch.testing.assert_close(matrix.dense(), values, equal_nan=True)


def test_compact_leaves_tiny_and_full_matrices_alone():
    later_full = torch.stack([torch.eye(60), torch.ones(60, 60)])
    for values in torch.eye(8)[None], torch.ones(1, 60, 60), later_full:
        matrix = DenseMatrix(values)
        assert compact(matrix) is matrix
