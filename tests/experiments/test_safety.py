from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.spatial.distance import pdist
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.func import functional_call

import torchgnep as tg
from experiments import safety

LAYER = tg.EquilibriumLayer(safety.safety_game, tg.AMPAL(on_failure="raise"))


def scenes(count, agents, seed=0):
    torch.manual_seed(seed)
    return safety.Scenes(*(part.double() for part in safety.Scenes.draw(count, agents)))


def test_the_layer_agrees_with_scipy():
    places = 0.8 * scenes(1, 8).starts
    proposals = 2 * (places.mean(1) - places)

    def margins(u):
        p, u = places[0].numpy(), u.reshape(-1, 2)
        return [
            0.8 * ((p[i] - p[j]) @ (p[i] - p[j]) - 0.36)
            + 0.4 * (p[i] - p[j]) @ (u[i] - u[j])
            for i, j in combinations(range(8), 2)
        ]

    theirs = minimize(
        lambda u: np.square(u - proposals.flatten().numpy()).sum(),
        np.zeros(16),
        bounds=[(-1, 1)] * 16,
        constraints={"type": "ineq", "fun": margins},
        tol=1e-12,
    ).x
    assert min(margins(theirs)) < 1e-8
    np.testing.assert_allclose(LAYER(places, proposals)[0], theirs, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_agents_who_rush_together_never_touch_even_between_steps(seed):
    crowd = safety.Scenes(*(part.float() for part in scenes(1, 32, seed)))

    def rush(places, goals):
        return places.mean(1) - places + torch.randn_like(places)

    path = safety.rollout(rush, crowd, 20, LAYER)[0]
    between = [path[:-1].lerp(path[1:], share) for share in (0.25, 0.5, 0.75, 1)]
    least = min(pdist(places).min() for places in torch.cat(between))
    assert 0.6 - 1e-6 < least < 0.601


def test_the_gradient_through_a_rollout_matches_finite_differences():
    crowd, policy = scenes(2, 8), safety.Policy(width=2).double()

    def paths(weight, layer=LAYER):
        def steer(*inputs):
            return functional_call(policy, {"react.2.weight": weight}, inputs)

        return safety.rollout(steer, crowd, 5, layer)

    weight = (0.1 * torch.randn(2, 2).double()).requires_grad_()
    assert (paths(weight) - paths(weight, None)).abs().max() > 0.1
    assert torch.autograd.gradcheck(
        lambda w: safety.goal_distances(paths(w), crowd).mean(), weight, atol=1e-7
    )


def test_the_policy_is_defined_where_agents_without_the_layer_almost_coincide():
    places, goals = (part.float() for part in scenes(16, 32))
    places[:, 1] = places[:, 0] + 1e-4
    assert safety.Policy()(places, goals).isfinite().all()


def test_a_pair_that_overlaps_twice_is_one_collision():
    xs = torch.tensor([[0, 0.5, 3], [0, 0.4, 3], [0, 1, 3]])
    paths = torch.stack([xs, 0 * xs], -1)[None]
    goals = torch.tensor([[[0, 0], [1, 0], [3, 3.0]]])
    assert safety.measures(paths, safety.Scenes(paths[:, 0], goals)) == pytest.approx(
        {
            "collisions": 1,
            "mean distance": 10.1 / 9,
            "final distance": 1,
            "share arrived": 2 / 3,
        }
    )


def test_a_tiny_run(tmp_path):
    sizes = [
        "--agents",
        "8",
        "--episodes",
        "3",
        "--batch",
        "2",
        "--tests",
        "4",
        "--seeds",
        "1",
    ]
    (scores,) = safety.main([*sizes, "--out", str(tmp_path)])

    assert len(scores) == 6
    for name, measures in scores.items():
        assert (measures["collisions"] == 0) == name.endswith("layer")
    trained, untrained = scores["through the layer"], scores["untrained + layer"]
    assert trained["mean distance"] < untrained["mean distance"]
    log = EventAccumulator(str(tmp_path / "seed_0" / "layer")).Reload()
    assert len(log.Scalars("final distance")) == 3
    assert (tmp_path / "safety.png").exists()


def test_one_agent_is_refused(capsys):
    with pytest.raises(SystemExit):
        safety.main(["--agents", "1"])
    assert "--agents must be 2 or more" in capsys.readouterr().err
