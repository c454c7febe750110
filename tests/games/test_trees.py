"""Games in sequence form, against linear programs and the normal form."""

from itertools import pairwise, permutations, product

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchgnep as tg
from tests.small_games import close, double

# The first player moves again after its sequences 1 and 3, and twice after 2.
FIRST = [(0, 2), (1, 2), (2, 3), (2, 2), (3, 2)]
SECOND = [(0, 2), (0, 3), (4, 2)]
ONE_CHOICE = [(0, 2)]


def actions_of(sets):
    ends = np.cumsum([1] + [count for _, count in sets])
    return [range(*pair) for pair in pairwise(ends)]


def flow(sets):
    """The matrix E for which plans have E x = (1, 0, ...)."""
    E = np.zeros((1 + len(sets), actions_of(sets)[-1].stop))
    E[0, 0] = 1
    for row, (parent, _), actions in zip(E[1:], sets, actions_of(sets), strict=True):
        row[parent], row[actions] = -1, 1
    return E


def pure_plans(sets):
    """One row for each pure strategy of the reduced normal form."""
    plans = set()
    for choices in product(*actions_of(sets)):
        plan = [1] + [0] * (actions_of(sets)[-1].stop - 1)
        for (parent, _), choice in zip(sets, choices, strict=True):
            plan[choice] = plan[parent]
        plans.add(tuple(plan))
    return double(sorted(plans))


def value_by_linprog(A, first, second):
    # Maximise v[0] over plans x and v with F.T v <= A.T x.
    E, F = flow(first), flow(second)
    n, m = E.shape[1], len(F)
    return -linprog(
        -np.eye(n + m)[n],
        np.hstack([-A.T, F.T]),
        np.zeros(F.shape[1]),
        np.hstack([E, np.zeros((len(E), m))]),
        np.eye(len(E))[0],
        [(0, None)] * n + [(None, None)] * m,
    ).fun


def random_payoffs(*batch, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*batch, 12, 8, dtype=torch.float64, generator=generator)


def gain(solution, payoffs):
    return torch.einsum(
        "...i,...ij,...j", solution["first"], payoffs, solution["second"]
    )


@pytest.mark.parametrize(
    ("dtype", "atol"), [(torch.float64, 1e-7), (torch.float32, 1e-4)]
)
def test_the_value_is_that_of_the_linear_program(dtype, atol):
    payoffs = random_payoffs(8).to(dtype)
    solution = tg.AMPAL()(tg.games.sequence_form(payoffs, FIRST, SECOND))
    assert solution.converged.all()
    values = [value_by_linprog(A, FIRST, SECOND) for A in payoffs.double().numpy()]
    close(gain(solution, payoffs), values, atol)


def test_no_pure_strategy_does_better_when_the_sum_is_not_zero():
    own, other = random_payoffs(4), random_payoffs(4, seed=1)
    game = tg.games.sequence_form(own, FIRST, SECOND, column_payoffs=other)
    solution = tg.AMPAL()(game)
    x, y = solution["first"], solution["second"]
    assert solution.converged.all()
    best = (pure_plans(FIRST) @ own @ y[..., None]).amax((1, 2))
    close(gain(solution, own), best)
    best = (x[:, None] @ other @ pure_plans(SECOND).T).amax((1, 2))
    close(gain(solution, other), best)


@pytest.mark.parametrize("temperature", [0.3, 1.0, 2.0])
def test_a_temperature_gives_the_logit_equilibrium_of_the_normal_form(temperature):
    payoffs = (random_payoffs(3) / 2).requires_grad_()
    P, Q = pure_plans(FIRST), pure_plans(SECOND)
    table = P @ payoffs @ Q.T / temperature
    p, q = table.new_zeros(3, len(P), 1), table.new_zeros(3, len(Q), 1)
    for _ in range(600):  # Damped logit responses, on the log-probabilities.
        p, q = p.lerp(table @ q.softmax(1), 0.1), q.lerp(-table.mT @ p.softmax(1), 0.1)
    expected = torch.cat([p.softmax(1)[..., 0] @ P, q.softmax(1)[..., 0] @ Q], 1)

    game = tg.games.sequence_form(payoffs, FIRST, SECOND, temperature=temperature)
    solution = tg.AMPAL()(game)

    assert solution.converged.all()
    close(solution.x, expected)
    losses = (x.square().sum() for x in (solution.x, expected))
    close(*(torch.autograd.grad(loss, payoffs)[0] for loss in losses), 1e-6)


def test_kuhn_poker_is_worth_minus_one_eighteenth():
    # With card c, sequences 4c + 1 to 4c + 4 are the first's check, bet, fold and call,
    # and the second's check and bet after a check, and fold and call after a bet.
    first = [each for c in range(3) for each in [(0, 2), (4 * c + 1, 2)]]
    payoffs = torch.zeros(13, 13, dtype=torch.float64)
    for i, j in permutations(range(3), 2):
        win = 1 if i > j else -1
        leaves = {(1, 1): win, (3, 2): -1, (4, 2): 2 * win, (2, 3): 1, (2, 4): 2 * win}
        for (own, other), payoff in leaves.items():
            payoffs[4 * i + own, 4 * j + other] = payoff / 6

    solution = tg.AMPAL()(tg.games.sequence_form(payoffs, first, [(0, 2)] * 6))

    assert solution.converged
    close(gain(solution, payoffs), -1 / 18)


def test_a_set_may_be_listed_before_its_parent_and_a_player_may_have_none():
    payoffs = double([[0], [1], [3], [0], [2]])
    solution = tg.AMPAL()(tg.games.sequence_form(payoffs, [(3, 2), (0, 2)], []))
    close(solution.x, [1, 0, 1, 1, 0, 1])


@pytest.mark.parametrize(
    "sets", [[(1, 2)], [(9, 2)], [(-1, 2)], [(2, 1), (1, 1)], [(0, 1), (2, 1)]]
)
def test_a_set_that_cannot_be_reached_is_named(sets):
    with pytest.raises(ValueError, match=r"Information set \d of second .* no tree"):
        tg.games.sequence_form(torch.zeros(3, 3), ONE_CHOICE, sets)


@pytest.mark.parametrize(
    "sets", [(0, 2), [(0, 0)], [(None, 2)], [(0, 2.0)], [(0, 1, 1)], 2]
)
def test_sets_that_are_no_pairs_of_counts_are_refused(sets):
    with pytest.raises(ValueError, match="first must list its information sets"):
        tg.games.sequence_form(torch.zeros(3, 3), sets, ONE_CHOICE)


def test_payoffs_without_the_empty_sequence_are_refused():
    with pytest.raises(ValueError, match=r"shape \(2, 2\), but there are 3 sequences"):
        tg.games.sequence_form(torch.zeros(2, 2), ONE_CHOICE, ONE_CHOICE)
