import warnings

import numpy as np
import pytest
import torch

import torchgnep as tg
from experiments import road_networks, traffic
from experiments.road_networks import BRAESS, relative_gap


@pytest.mark.parametrize("options", [[], ["--direct"]])
def test_each_of_braess_six_drivers_takes_92(tmp_path, options):
    figures = traffic.main(["--out", str(tmp_path), *options])

    assert figures["total travel time"] == pytest.approx(6 * 92)
    assert figures["error of the link flows"] < 1e-7
    assert (tmp_path / "traffic.png").exists()
    assert list(tmp_path.glob("events.*"))


def test_the_relative_gap_of_flows_that_avoid_the_bridge():
    # Each takes 83, and could take 30 + 10 + 30.
    flows = torch.tensor([3.0, 3, 3, 0, 3], dtype=torch.float64)
    assert relative_gap(BRAESS, flows) == pytest.approx(13 / 83)


def test_both_statements_of_the_game_solve_a_grid_with_zones():
    rng, grid = np.random.default_rng(0), np.arange(16).reshape(4, 4)
    grid = np.argsort([0, 3, 12, 15, 1, 2, *range(4, 12), 13, 14])[
        grid
    ]  # Corners first.
    pairs = [np.stack([g[:, :-1].ravel(), g[:, 1:].ravel()], 1) for g in (grid, grid.T)]
    links = np.concatenate([*pairs, *(pair[:, ::-1] for pair in pairs)])
    ones = np.ones(len(links))
    network = BRAESS._replace(
        links=links,
        demand=rng.uniform(100, 900, (4, 4)),
        free_flow_time=rng.uniform(1, 3, len(links)),
        capacity=600 * ones,
        b=0.15 * ones,
        power=4 * ones,
        first_through_node=4,
    )
    for game in (road_networks.game(network), traffic.direct_game(network)):
        flows = tg.AMPAL()(game)["flows"].sum(0)
        assert abs(relative_gap(network, flows)) < 1e-6


def write_one_road(folder, link):
    (folder / "Road_net.tntp").write_text(
        f"<NUMBER OF ZONES> 2\n<NUMBER OF NODES> 2\n<NUMBER OF LINKS> 1\n{link} ;"
    )
    (folder / "Road_trips.tntp").write_text("Origin 1\n2 : 20;")


def test_a_network_from_files_without_known_flows(tmp_path):
    write_one_road(tmp_path, "1 2 10 0 3 0.5 2")
    figures = traffic.main(["--network", str(tmp_path), "--out", str(tmp_path)])
    assert figures["total travel time"] == pytest.approx(20 * 3 * (1 + 0.5 * 2**2))


@pytest.mark.parametrize(
    ("link", "message"), [("2 1 10 0 3 0.5 2", "no route"), ("1 2 10", "Line 4")]
)
def test_a_bad_network_ends_with_a_message(tmp_path, capsys, link, message):
    write_one_road(tmp_path, link)
    with pytest.raises(SystemExit):
        traffic.main(["--network", str(tmp_path)])
    assert message in capsys.readouterr().err


def test_known_flows_that_need_the_factors_warn_without_them(tmp_path):
    # The roads cost 1 + f + 2 * 0.5 and 1 + f + 30 * 0.1: equal at the flows 6 and 4.
    (tmp_path / "Two_net.tntp").write_text(
        "<NUMBER OF ZONES> 2\n<NUMBER OF NODES> 2\n<NUMBER OF LINKS> 2\n"
        "1 2 1 2 1 1 1 0 0 1 ;\n1 2 1 0 1 1 1 0 30 1 ;"
    )
    (tmp_path / "Two_trips.tntp").write_text("Origin 1\n2 : 10;")
    (tmp_path / "Two_flow.tntp").write_text("1 2 6\n1 2 4")
    options = ["--network", str(tmp_path), "--out", str(tmp_path)]
    with pytest.warns(UserWarning, match="no equilibrium.*--distance-factor"):
        traffic.main(options)
    with warnings.catch_warnings(action="error", category=UserWarning):
        figures = traffic.main([*options, "--distance-factor=0.5", "--toll-factor=0.1"])
    assert figures["error of the link flows"] < 1e-7
    assert figures["total travel time"] == pytest.approx(80)


def test_the_relative_gap_counts_links_that_cost_nothing():
    free = BRAESS._replace(free_flow_time=np.array([0.0, 50, 50, 0, 0]))
    assert relative_gap(free, torch.tensor([6.0, 0, 6, 0, 0]).double()) == 1
