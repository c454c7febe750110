import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchgnep as tg
from tests.small_games import close, double, leaf, slopes

# Braess's network, with the times 1 + 10 f, 51 + f, 51 + f, 10 + f and 1 + 10 f.
LINKS = [[0, 2], [0, 3], [2, 1], [2, 3], [3, 1]]
FREE = double([1, 51, 51, 10, 1])
SLOPE = double([10, 1, 1, 1, 10])
BRIDGE = double([0, 0, 0, 1, 0])


def braess(demand=((0, 6),), **options):
    return tg.games.traffic(LINKS, demand, FREE, FREE / SLOPE, b=1, power=1, **options)


def test_a_toll_on_the_bridge_undoes_braess_paradox(solve):
    # With z drivers on the bridge, the routes are equal where 13 z = 26 - 2 toll.
    toll = leaf([0, 6.5, 20])
    flows = solve(braess(tolls=toll[:, None] * BRIDGE))["flows"][:, 0]
    close(flows, [[4, 2, 2, 2, 4], [3.5, 2.5, 2.5, 1, 3.5], [3, 3, 3, 0, 3]])
    close(slopes(flows[:, 3], toll), [-2 / 13, -2 / 13, 0])


def test_the_multipliers_rise_by_the_time_of_the_trip(solve):
    potentials = solve(braess()).multipliers["conservation"]
    close(potentials - potentials[0], [0, 94, 41, 53], atol=1e-6)


def test_the_multiplier_of_a_limit_is_the_toll_that_enforces_it(solve):
    limit = leaf(1)
    solution = solve(braess(limits=torch.where(BRIDGE > 0, limit, torch.inf)))
    close(solution["flows"], [[3.5, 2.5, 2.5, 1, 3.5]])
    close(solution.multipliers["limits"], 6.5 * BRIDGE, atol=1e-6)
    close(slopes(solution.multipliers["limits"], limit), -6.5, atol=1e-6)


def test_limits_that_cannot_carry_the_demand_are_infeasible():
    solution = tg.AMPAL(on_failure="ignore")(braess(limits=[[5] * 5, [2] * 5]))
    assert solution.status.tolist() == [tg.Status.SOLVED, tg.Status.INFEASIBLE]


def test_dispersion_gives_a_dearer_route_some_drivers_and_a_gradient(solve):
    # Two roads take 1 and 2. Equal costs: 1 + d s = 2 + d (1 - s) for the share s.
    dispersion, demand = leaf([0, 4]), [[0, 10], [0, 0]]
    game = tg.games.traffic([[0, 1]] * 2, demand, [1, 2], 1, b=0, dispersion=dispersion)
    flows = solve(game)["flows"][:, 0]
    close(flows, [[10, 0], [6.25, 3.75]])
    close(slopes(flows[:, 1], dispersion), [0, 5 / 16])


def test_no_route_passes_through_a_zone():
    # The way from 0 to 2 through zone 1 is shorter than that through node 3.
    links, demand = [[0, 1], [1, 2], [0, 3], [3, 2]], double([[0, 0, 5], [0, 0, 1]])
    for first, expected in ((0, [5, 6, 0, 0]), (3, [0, 1, 5, 5])):
        game = tg.games.traffic(
            links, demand, [1, 1, 9, 9], 50, first_through_node=first
        )
        close(tg.AMPAL()(game)["flows"].sum(0), expected)


@pytest.mark.parametrize("first", [0, 2])
def test_no_car_returns_to_its_origin_on_links_that_cost_nothing(first):
    links = [[0, 2], [2, 0], [2, 1], [2, 2]]
    game = tg.games.traffic(
        links, double([[0, 100]]), [0, 0, 10, 0], 1000, first_through_node=first
    )
    close(tg.AMPAL()(game)["flows"], [[100, 0, 100, 0]], atol=1e-6)


@pytest.mark.parametrize(
    ("number", "rows"), [(2, 3), (50, 51), (5_000_000, 3), (2.0**40 + 1, 3)]
)
def test_the_numbering_changes_no_flow_and_huge_numbers_add_no_rows(number, rows):
    # Each link takes 1 + f, so the routes are equal where 1 + f = 2 (1 + 4 - f).
    links = [[0, 1], [0, number], [number, 1]]
    game = tg.games.traffic(
        links, double([[0, 4]]), 1, 1, b=1, power=1, first_through_node=int(number)
    )
    solution = tg.AMPAL()(game)
    potentials = solution.multipliers["conservation"]
    close(solution["flows"], [[3, 1, 1]])
    assert potentials.shape == (rows,)
    close(potentials[[1, -1]] - potentials[0], [4, 2], atol=1e-6)


def test_a_closed_node_stays_closed_among_huge_numbers():
    links = [[0, 10**6], [10**6, 1], [0, 10**7], [10**7, 1]]
    game = tg.games.traffic(
        links, double([[0, 4]]), [1, 1, 9, 9], 50, first_through_node=10**6 + 1
    )
    close(tg.AMPAL()(game)["flows"], [[0, 0, 4, 4]])


RING = np.array([[i, (i + turn) % 4] for i in range(4) for turn in (1, 3)])
RING_DEMAND = double([[0, 1, 6, 0], [2, 0, 1, 5], [4, 0, 0, 1]])
RING_TIME = double([1, 1.5, 1.2, 1, 1.4, 1.1, 1, 1.3])


def test_link_flows_minimise_beckmanns_potential(solve):
    # Each trip on a ring has two routes: solve for the share that goes clockwise.
    time, trips = RING_TIME.numpy(), RING_DEMAND.nonzero().tolist()
    routes = np.zeros((2, len(trips), 8))
    for k, (origin, destination) in enumerate(trips):
        for way, turn in enumerate((1, 3)):
            node = origin
            while node != destination:
                routes[way, k, 2 * node + way] = RING_DEMAND[origin, destination]
                node = (node + turn) % 4

    def flows(shares):
        return shares @ routes[0] + (1 - shares) @ routes[1]

    def potential(shares):
        f = flows(shares)
        slope = (routes[0] - routes[1]) @ (time * (1 + 0.15 * (f / 4) ** 4))
        return time @ (f + 0.15 * f * (f / 4) ** 4 / 5), slope

    start, bounds = np.full(len(trips), 0.5), [(0, 1)] * len(trips)
    best = minimize(potential, start, jac=True, bounds=bounds, tol=1e-15)
    found = solve(tg.games.traffic(RING, RING_DEMAND, RING_TIME, 4))["flows"]
    close(found.sum(0), flows(best.x), atol=1e-5)


def test_gradients_of_link_flows_in_all_the_data(solve):
    def flows(t):
        game = tg.games.traffic(
            RING,
            RING_DEMAND * t[0],
            RING_TIME ** t[1],
            4 * t[2],
            b=0.15 * t[3],
            power=3.5 * t[4],
            tolls=t[5] * RING_TIME.flip(0),
        )
        return solve(game)["flows"].sum(0)

    assert torch.autograd.gradcheck(flows, leaf([1] * 6), eps=1e-4, fast_mode=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"links": [0, 1]}, r"\(links, 2\)"),
        ({"links": [[0, 1.5]]}, "whole numbers"),
        ({"links": [[1, 0]]}, "from node 0 to node 1, but no route"),
        ({"demand": [[0, -1]]}, "demand must be nonnegative"),
        ({"capacity": 0}, "capacity must be positive"),
        ({"free_flow_time": [1, 2]}, "free_flow_time has shape"),
        ({"first_through_node": 7}, "first_through_node"),
    ],
)
def test_bad_data_is_refused(changes, message):
    good = {"links": [[0, 1]], "demand": [[0, 1]], "free_flow_time": 1, "capacity": 1}
    with pytest.raises(ValueError, match=message):
        tg.games.traffic(**good | changes)
