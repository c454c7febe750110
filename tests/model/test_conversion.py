import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchgnep as tg
from tests.small_games import close, double, leaf, slopes


def test_numbers_beside_a_tensor_keep_its_precision_and_its_graph():
    c = leaf(0.3)
    game = tg.QuadraticGame(np.eye(2), [-1, -1], [2], tg.Box(0, [c, 0.1]))
    x = tg.AMPAL()(game).x
    close(x, [0.3, 0.1], atol=1e-12)
    close(slopes(x, c), 1)


def test_nested_lists_follow_their_tensors_dtype_and_device():
    one = double(1)
    with torch.device("meta"):
        upper = tg.Box(0, [[0.2, 1], [one, 0.1]]).upper
    assert upper.tolist() == [[0.2, 1], [1, 0.1]]
    mixed = [torch.tensor(1.0), torch.ones((), device="meta"), 0.1]
    assert tg.Box(0, mixed).upper.is_meta
    assert tg.Box(0, [torch.tensor(1), 0.1]).upper == [1, 0.1]
    assert tg.Box(0, [torch.tensor(1.0).half(), 1e6]).upper.tolist() == [1, 1e6]


def test_a_ragged_list_of_tensors_is_refused():
    with pytest.raises(TypeError, match=r"upper bound.*rectangular.*\(2,\)"):
        tg.Box(0, [torch.ones(2), 0.1])


@pytest.mark.parametrize("dtype", [float, np.float32, int, bool])
@pytest.mark.parametrize("kind", [sp.csr_matrix, sp.csc_array, sp.lil_array])
def test_a_scipy_matrix_states_linear_rows(kind, dtype):
    rows = {"sum": tg.LinearEquality(kind(np.array([[1, 0, 1]], dtype)), [1])}
    game = tg.QuadraticGame(np.eye(3), double([-1, -2, -4]), [3], None, rows)
    close(tg.AMPAL()(game).x, [-1, 2, 2])


def test_repeated_scipy_entries_add_up_and_complex_ones_are_refused():
    A = sp.coo_array(([1.0, 2.0], ([0, 0], [1, 1])), shape=(1, 2))
    assert tg.LinearEquality(A, [1]).A.to_dense().tolist() == [[0, 3]]
    assert A.nnz == 2
    with pytest.raises(TypeError, match="must be real"):
        tg.LinearEquality(A * 1j, [1])


def test_scipy_data_of_a_ready_made_game_follows_the_tensors():
    demand = sp.csr_array([[0, 4.0]])
    x = tg.AMPAL()(tg.games.traffic([[0, 1]], demand, torch.ones(1), 9)).x
    torch.testing.assert_close(x, torch.tensor([4.0]))


def weighted(weights, batch, dtype=torch.float64):
    """Three members, each with the gradient x + weights @ x - 1."""
    members = tg.Population(
        3, (), gradient=lambda x: x["f"] + x.total("f", weights) - 1
    )
    return tg.AMPAL()(tg.Game({"f": members}, batch_shape=batch, dtype=dtype))["f"]


W = double([[0, 0.5, 0], [0, 0, 0], [0.25, 0.25, 0]])
ON_THE_NETWORK = double([0.5, 1, 0.625])


def test_scipy_weights_of_a_total():
    close(weighted(sp.csr_array(W.numpy()), ()), ON_THE_NETWORK)
    x = weighted(sp.csr_array(W.numpy()), (), dtype=None)
    torch.testing.assert_close(x, ON_THE_NETWORK.float())


@pytest.mark.parametrize("batch", [(2,), (4, 2), (2, 3)])
def test_a_mask_for_each_sample_is_refused_with_the_remedy(batch):
    mask = torch.tensor([True, False, True]).expand(*batch, 3)
    with pytest.raises(ValueError, match=r"weights\[\.\.\., None, :\]"):
        weighted(mask, batch)
    close(weighted(mask[..., None, :], batch), double(1 / 3).expand(*batch, 3))


def test_a_square_matrix_is_a_network_and_says_so_where_it_could_be_a_mask():
    with pytest.warns(UserWarning, match=r"read as neighbours.*weights\[None\]"):
        close(weighted(W, (3,)), ON_THE_NETWORK.expand(3, 3))
    with warnings.catch_warnings(action="error"):
        close(weighted(W[None], (3,)), ON_THE_NETWORK.expand(3, 3))
        close(weighted(W, (2,)), ON_THE_NETWORK.expand(2, 3))
