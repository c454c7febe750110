"""EquilibriumLayer as a member of an ordinary model."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchgnep as tg
from tests.small_games import close, double, game_g, leaf, slopes


class BuildG(nn.Module):
    def __init__(self):
        super().__init__()
        self.a = nn.Parameter(double([3, 4]))

    def forward(self, c):
        return game_g(self.a, c)


@pytest.fixture
def layer(path):
    return tg.EquilibriumLayer(BuildG(), tg.AMPAL(linear_solver=path))


def assert_as_in_the_table(forward, layer):
    c = double([2, 4]).requires_grad_()
    x = forward(c)
    x[:, 0].sum().backward()
    close(x, [[0.5, 1.5], [1, 2]])
    close(layer.build.a.grad, [1.5, -1])
    close(c.grad, [0.5, 0])


def test_the_layer_owns_the_parameters_of_its_builder(layer):
    assert list(layer.state_dict()) == ["build.a"]
    assert_as_in_the_table(layer, layer)


def test_eval_keeps_the_gradients(layer):
    assert_as_in_the_table(layer.eval(), layer)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(layer, reentrant):
    assert_as_in_the_table(
        lambda c: checkpoint(layer, c, use_reentrant=reentrant), layer
    )


def test_offloading_saved_tensors(layer):
    with torch.autograd.graph.save_on_cpu():
        assert_as_in_the_table(layer, layer)


def test_inside_a_compiled_model(layer):
    # This backend traces as the default does, and needs no C++ compiler.
    model = torch.compile(lambda c: layer(c.exp().log()) * 1, backend="aot_eager")
    assert_as_in_the_table(model, layer)


def saved_and_loaded(module):
    file = io.BytesIO()
    torch.save(module, file)
    file.seek(0)
    return torch.load(file, weights_only=False)


def from_state_dict(module):
    fresh = tg.EquilibriumLayer(BuildG(), module.solver)
    fresh.load_state_dict(module.state_dict())
    return fresh


@pytest.mark.parametrize(
    "clone",
    [
        copy.deepcopy,
        lambda module: pickle.loads(pickle.dumps(module)),
        saved_and_loaded,
        from_state_dict,
    ],
    ids=["deepcopy", "pickle", "save", "state_dict"],
)
def test_a_copy_after_a_training_step_gives_the_same_results(layer, clone):
    c = double([2, 4])
    layer(c)[:, 0].sum().backward()
    torch.optim.SGD(layer.parameters(), 0.1).step()
    other = clone(layer)

    assert torch.equal(other(c), layer(c))
    assert torch.equal(slopes(other(c), other.build.a), slopes(layer(c), layer.build.a))


def test_to_changes_the_precision_of_the_solve(layer):
    x = layer.to(torch.float32)(torch.tensor([2.0]))
    assert x.dtype == torch.float32
    close(x, [[0.5, 1.5]], atol=1e-4)


def test_functional_call_swaps_the_parameters(layer):
    a = double([4, 4]).requires_grad_()
    x = torch.func.functional_call(layer, {"build.a": a}, double(9))
    close(x, [2, 2])
    close(slopes(x[0], a), [1, -0.5])


def test_a_network_learns_through_the_layer():
    linear = nn.Linear(1, 2).double()
    nn.init.zeros_(linear.weight), nn.init.ones_(linear.bias)
    model = nn.Sequential(linear, tg.EquilibriumLayer(lambda a: game_g(a, 50.0)))
    # Where the cap is slack, a = (p + q, 2 q).
    inputs, play = double([[-1], [1]]), double([[1, 2], [3, 1]])
    optimizer = torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        value = (model(inputs) - play).square().sum()
        value.backward()
        return value

    optimizer.step(loss)
    close(linear(inputs), [[3, 4], [4, 2]], atol=1e-3)


def test_keyword_inputs_reach_the_builder():
    close(tg.EquilibriumLayer(game_g)(c=4), [1, 2])


def test_a_game_in_place_of_a_builder_is_refused():
    with pytest.raises(TypeError, match="returns a Game"):
        tg.EquilibriumLayer(game_g())


def test_the_next_layer_may_work_in_place():
    def build(a):
        return tg.QuadraticGame(torch.eye(2), -a, [1, 1])

    a = torch.tensor([2.0, -1.0], requires_grad=True)
    model = torch.nn.Sequential(tg.EquilibriumLayer(build), torch.nn.ReLU(inplace=True))
    model(a).sum().backward()
    torch.testing.assert_close(a.grad, torch.tensor([1.0, 0.0]))


def test_solve_returns_the_whole_solution_and_takes_a_start():
    layer, c = tg.EquilibriumLayer(game_g), leaf([2.0, 4.0])
    solution = layer.solve(c=c)
    close(solution.multipliers["cap"], [1, 0])
    close(slopes(solution["p"], c), [0.5, 0])

    warm = layer.solve(None, c[:1], start=solution[:1])
    close(warm.x, [[0.5, 1.5]])
    assert not warm.stats.inner_iterations.any()
