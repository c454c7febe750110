"""A module's parameters as a player's variable."""

import io

import numpy as np
import pytest
import torch
from sklearn.datasets import make_moons
from torch import nn
from torch.autograd import gradcheck
from torch.nn.functional import softplus

import torchgnep as tg

F64 = torch.float64


def ridge_game(module, inputs, targets, decay, batch_shape=()):
    def cost(x):
        errors = x.call("net", inputs).squeeze(-1) - targets
        return errors.square().sum(-1) + decay * x["net"].square().sum(-1)

    return tg.Game({"net": tg.Network(module, cost)}, batch_shape=batch_shape)


def regression(*batch_shape):
    rng = np.random.default_rng(0)
    inputs, targets = rng.normal(size=(*batch_shape, 7, 3)), rng.normal(size=7)
    return nn.Linear(3, 1).double(), torch.tensor(inputs), torch.tensor(targets)


def ridge(inputs, targets, decay):
    design = torch.cat([inputs, torch.ones_like(inputs[..., :1])], -1)
    gram = design.mT @ design + decay[..., None, None] * torch.eye(4)
    return torch.linalg.solve(gram, (design.mT @ targets)[..., None])[..., 0]


@pytest.mark.parametrize("batch_shape", [(), (4,), (2, 3)])
@pytest.mark.parametrize("is_shared", [True, False])
def test_a_linear_layer_ends_at_ridge_regression(batch_shape, is_shared):
    module, inputs, targets = regression(*(() if is_shared else batch_shape))
    before = [p.clone() for p in module.parameters()]
    decay = torch.rand(batch_shape, dtype=F64) + 0.1

    solution = tg.AMPAL()(ridge_game(module, inputs, targets, decay, batch_shape))

    weights = ridge(inputs, targets, decay)
    torch.testing.assert_close(solution["net"], weights)
    expected = inputs @ weights[..., :3, None] + weights[..., 3:, None]
    torch.testing.assert_close(solution.call("net", inputs), expected)
    assert all(map(torch.equal, before, module.parameters()))


def test_predictions_are_differentiable_in_data_and_hyperparameters():
    module, inputs, targets = regression()

    def predict(inputs, decay):
        game = ridge_game(module, inputs, targets, decay, (2,))
        return tg.AMPAL()(game).call("net", inputs)

    decay = torch.tensor([0.3, 2.0], dtype=F64, requires_grad=True)
    assert gradcheck(predict, (inputs.requires_grad_(), decay), fast_mode=True)


@pytest.mark.parametrize("sign", [-1.0, 1.0])
@pytest.mark.parametrize("start", [None, {}])
def test_the_solve_starts_at_the_present_parameters(sign, start):
    module = nn.Linear(1, 1, bias=False)
    nn.init.constant_(module.weight, 0.8 * sign)
    network = tg.Network(
        module, lambda x: (x.call("w", torch.ones(1))[0] ** 2 - 1) ** 2
    )
    solution = tg.AMPAL()(tg.Game({"w": network}), start)
    assert solution.x.item() == pytest.approx(sign, abs=1e-4)


def test_frozen_parameters_stay_fixed():
    module, inputs, targets = regression()
    module.weight.requires_grad_(False)
    solution = tg.AMPAL()(ridge_game(module, inputs, targets, 0.0))
    torch.testing.assert_close(
        solution.x, (targets - inputs @ module.weight[0]).mean()[None]
    )


def moons(seed, decay, dtype, domain=None):
    inputs, labels = (
        torch.tensor(v, dtype=dtype)
        for v in make_moons(30, noise=0.1, random_state=seed)
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        module = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1)).to(dtype)

    def losses(x):
        return softplus((1 - 2 * labels) * x.call("net", inputs + x["attack"])[..., 0])

    learner = tg.Network(
        module, lambda x: losses(x).mean(-1) + decay * x["net"].square().sum(-1)
    )
    attackers = tg.Population(
        30, 2, lambda x: 50 * x["attack"].square().sum(-1) - losses(x), domain
    )
    return tg.Game({"net": learner, "attack": attackers}), inputs, labels


@pytest.mark.parametrize(
    ("seed", "dtype", "domain"),
    [(0, F64, None), (1, torch.float32, None), (2, F64, tg.Ball(0.01))],
)
def test_a_tanh_network_learns_to_classify_against_attackers(seed, dtype, domain):
    game, inputs, labels = moons(seed, 5e-4, dtype, domain)
    solution = tg.AMPAL()(game)

    assert ((solution.call("net", inputs)[:, 0] > 0) == labels).float().mean() > 0.95
    hessian = torch.autograd.functional.hessian(
        lambda w: game.players["net"].cost(
            game._profile({"net": w, "attack": solution["attack"]})
        ),
        solution["net"],
        vectorize=True,
    )
    assert torch.linalg.eigvalsh(hessian)[0] > -1e-6


def test_a_hyperparameter_gets_its_gradient_through_the_network():
    def loss(decay, start=None):
        game, inputs, labels = moons(0, decay, F64)
        solution = tg.AMPAL()(game, start)
        scores = solution.call("net", inputs + 0.1)[:, 0]
        return softplus((1 - 2 * labels) * scores).mean(), solution.detach()

    decay = torch.tensor(5e-4, dtype=F64, requires_grad=True)
    value, solution = loss(decay)
    (slope,) = torch.autograd.grad(value, decay)
    ahead, behind = (loss(5e-4 + step, solution)[0] for step in (1e-7, -1e-7))
    assert slope.item() == pytest.approx((ahead - behind).item() / 2e-7, rel=1e-4)


def test_verify_knows_networks():
    module, inputs, targets = regression()
    game = ridge_game(module, inputs, targets, 1.0)
    assert tg.verify(game, tg.AMPAL()(game), starts=1).max_regret < 1e-9
    assert tg.verify(game, torch.ones(4), starts=1).max_regret > 1e-2


def test_misuse_is_named():
    module, inputs, targets = regression()
    with pytest.raises(TypeError, match=r"Pass an nn\.Module"):
        tg.Network(torch.sin, lambda x: x)
    with pytest.raises(ValueError, match="no parameters"):
        tg.Network(nn.Tanh(), lambda x: x)
    noisy = nn.Sequential(nn.Dropout(0.5), module)
    with pytest.raises(ValueError, match=r"is random.*eval"):
        tg.AMPAL()(ridge_game(noisy, inputs, targets, 1.0, (2,)))

    solution = tg.AMPAL()(ridge_game(module, inputs, targets, 1.0))
    with pytest.raises(ValueError, match="Use one of 'net'"):
        solution.call("other", inputs)
    torch.save(solution, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()))
    assert torch.equal(loaded.x, solution.x)
    with pytest.raises(ValueError, match="vector_to_parameters"):
        loaded.call("net", inputs)


def sparse_attack(decay, dtype=F64, batch_shape=(), seed=0):
    """A game that is too large and dense to factor; the learner starts untrained."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        module = nn.Sequential(nn.Linear(20, 3), nn.Tanh(), nn.Linear(3, 1)).to(dtype)
        inputs = torch.randn(*batch_shape, 100, 20).to(dtype)
    signs = (inputs[..., 0] + inputs[..., 1].abs() - 1).sign()

    def margins(x):
        return signs * x.call("net", inputs + x["attack"])[..., 0]

    learner = tg.Network(
        module,
        lambda x: softplus(-margins(x)).mean(-1) + decay * x["net"].square().sum(-1),
    )
    attackers = tg.Population(
        100, 20, lambda x: 5 * x["attack"].square().sum(-1) + margins(x), tg.L1Ball(0.1)
    )
    return tg.Game({"net": learner, "attack": attackers}, batch_shape=batch_shape)


@pytest.mark.parametrize(
    ("dtype", "batch_shape", "seed"), [(F64, (), 0), (torch.float32, (2,), 1)]
)
def test_a_large_game_with_sparse_attacks_takes_few_products(dtype, batch_shape, seed):
    game = sparse_attack(0.01, dtype, batch_shape, seed)
    solution = tg.AMPAL()(game)

    assert solution.stats.jacobian_products.max() < 3000
    assert (solution["attack"] == 0).float().mean() > 0.5
    for name, player in game.players.items():
        values = {key: solution[key].detach().requires_grad_() for key in game.players}
        cost, own = player.cost(game._profile(values)).sum(), values[name]
        moved = own - 0.1 * torch.autograd.grad(cost, own)[0]
        moved = player.domain.project(moved) if player.domain else moved
        torch.testing.assert_close(moved, own, atol=1e-5, rtol=0)


def test_the_gradient_through_sparse_attacks_matches_finite_differences():
    decay = torch.tensor(0.01, dtype=F64, requires_grad=True)
    solution = tg.AMPAL()(sparse_attack(decay))
    (slope,) = torch.autograd.grad(solution.x.sin().sum(), decay)

    ahead, behind = (
        tg.AMPAL(tol=1e-10)(sparse_attack(0.01 + step), solution.detach()).x.sin().sum()
        for step in (1e-7, -1e-7)
    )
    assert slope.item() == pytest.approx((ahead - behind).item() / 2e-7, rel=1e-4)
