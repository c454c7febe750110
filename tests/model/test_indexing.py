"""``solution[index]`` picks samples. The answers are those of the game G."""

import numpy as np
import pytest
import torch

import torchgnep as tg
from tests.small_games import close, double, game_g, leaf, slopes

CAPS = double([[0.0, 1.0, 2.0], [0.5, 1.5, 2.5]])


@pytest.mark.parametrize(
    "index",
    [
        -1,
        (0, 2),
        (..., 1),
        (slice(None), slice(1, None)),
        slice(0, 0),
        None,
        [1, 1, 0],
        np.array([1]),
        torch.tensor(1),
        CAPS > 1,
    ],
    ids=repr,
)
def test_an_index_acts_on_the_batch_axes_only(index):
    picked, c = tg.AMPAL()(game_g(c=CAPS))[index], CAPS[index]
    close(picked.x, torch.stack([c - 1, c + 1], -1) / 2)
    close(picked["q"], (c + 1) / 2)
    close(picked.multipliers["cap"], 3 - c)
    rest = (picked.converged, *picked.residuals, *picked.stats)
    assert {tensor.shape for tensor in rest} == {c.shape}


@pytest.mark.parametrize("index", [2, (0, 0, 0)])
def test_an_index_beyond_the_batch_is_refused(index):
    with pytest.raises(IndexError):
        tg.AMPAL()(game_g(c=CAPS))[index]


def test_picked_samples_keep_their_gradients():
    c = leaf([0.0, 1.0, 2.0])
    close(slopes(tg.AMPAL()(game_g(c=c))[[2, 2, 0]]["p"], c), [0.5, 0, 1])


def test_picked_samples_are_a_warm_start(g, tmp_path):
    torch.save(tg.AMPAL()(g(c=CAPS))[1, [2, 0]], tmp_path / "start.pt")
    warm = tg.AMPAL()(g(c=CAPS[1, [2, 0]]), torch.load(tmp_path / "start.pt"))
    close(warm["q"].flatten(), [1.75, 0.75])
    assert not warm.stats.inner_iterations.any()


def test_a_bare_int_is_a_player_where_players_are_numbered():
    q = double([[-1, -2], [-3, -4], [-5, -6]])
    solution = tg.AMPAL()(tg.QuadraticGame(torch.eye(2), q, [1, 1]))
    close(solution[1], [[2], [4], [6]])
    close(solution[1, ...].x, [3, 4])
    close(solution[1:].x, [[3, 4], [5, 6]])
    with pytest.raises(KeyError, match="no player '2'"):
        solution[2]
