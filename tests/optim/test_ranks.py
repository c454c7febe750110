"""Two processes under torchrun, on loopback. This file is also their program."""

import os
import socket
import subprocess
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.nn.functional import softplus
from torch.nn.parallel import DistributedDataParallel

import torchgnep as tg

pytestmark = pytest.mark.skipif(
    not dist.is_available() or sys.platform == "win32", reason="needs gloo on loopback"
)
STEPS = 5
WRAPPERS = {"ddp": DistributedDataParallel, "fsdp": fully_shard}
GAMES = [
    "constraint",
    "two_networks",
    "two_calls",
    "tensor",
    "absent",
    "not_finite",
    "accumulated",
    "resumed",
    "resharded",
]


def whole(tensor):
    gathered = tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor
    return gathered.detach().clone()


def terms(game, nets, weights, rows, step, ranks):
    """Return the costs and inequalities on the ``rows`` of these ``ranks``."""
    scores = nets["net"](rows)
    errors = (scores - rows[:, :2] - 1).square().mean(0)
    costs, limits = {"net": errors.sum()}, {"mean": scores.mean(0) + 1}
    if game == "two_networks":
        fake, real = nets["critic"](torch.cat([scores, rows[:, :2]])).chunk(2)
    if game == "two_calls":
        fake, real = nets["critic"](scores), nets["critic"](rows[:, :2])
    if "critic" in nets:
        critic = softplus(fake).mean() + softplus(-real).mean()
        costs = {"net": softplus(-fake).mean(), "critic": critic}
    if game == "tensor":
        costs = {"net": weights @ errors, "adversary": -weights @ errors}
    if game == "absent":
        # The group is on rank 1, on neither rank, and on rank 0, in turn.
        holder, parts = [1, None, 0][step % 3], scores.chunk(len(ranks))
        limits["group"] = dict(zip(ranks, parts, strict=True)).get(holder)
        if limits["group"] is not None:
            limits["group"] = limits["group"].mean() + 2
    if game == "not_finite" and step == 2 and 1 in ranks:
        costs["net"] = costs["net"] + torch.nan
    return costs, limits


def played(game, wrap, ranks, monitor=None):
    """Return the weights and multipliers, last and averaged, after a few steps."""
    torch.manual_seed(0)
    data = torch.randn(STEPS, 2, 2, 4, 3, dtype=torch.float64)
    sizes = {"net": 3, "critic": 2} if game.startswith("two") else {"net": 3}
    nets = {
        name: wrap(nn.Sequential(nn.Linear(n, 5), nn.Tanh(), nn.Linear(5, 2)).double())
        for name, n in sizes.items()
    }
    weights = torch.full((2,), 0.5, dtype=torch.float64, requires_grad=True)
    domains = {"adversary": tg.Simplex()} if game == "tensor" else {}
    tensors = [weights, *(p for net in nets.values() for p in net.parameters())]

    def optimizer():
        players = {
            name: torch.optim.SGD(net.parameters(), 0.05, momentum=0.5)
            for name, net in nets.items()
        }
        players |= dict.fromkeys(domains, weights)
        return tg.optim.AMPAL(players, domains=domains, monitor=monitor)

    play = optimizer()
    for step, parts in enumerate(data):
        if game == "resumed" and step == 3:
            state, play = play.state_dict(), optimizer()
            play.load_state_dict(state)
        play.zero_grad()
        for part in parts[: 1 + (game == "accumulated")]:
            rows = part[ranks].flatten(0, 1)
            play.backward(*terms(game, nets, weights, rows, step, ranks))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "A minibatch was skipped")
            play.step()

    @torch.no_grad()
    def scores():
        found = nets["net"](data[0, 0, 0])
        if game == "resharded" and wrap is fully_shard:
            nets["net"].reshard()
        return found

    found = {"weights": list(map(whole, tensors)), "prices": play.multipliers}
    with play.averaged():
        found |= {"averages": list(map(whole, tensors)), "mean": play.multipliers}
        found["averaged_scores"] = scores()
    found["scores"] = scores()
    with play.averaged():
        found["averaged_scores_again"] = scores()
    return found


def work(folder):
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    rank, found = dist.get_rank(), {}
    for name, wrap in WRAPPERS.items():
        for game in GAMES:
            try:
                found[name, game] = played(game, wrap, [rank])
            except (RuntimeError, ValueError) as error:
                found[name, game] = repr(error)
    monitor = tg.TensorBoardMonitor(folder / f"log_of_rank_{rank}")
    played("constraint", DistributedDataParallel, [rank], monitor)
    torch.save(found, folder / f"rank_{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", __file__, folder]
    environment = {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "PYTHONPATH": str(Path(__file__).parents[2]),
    }
    with subprocess.Popen(command, env=os.environ | environment) as run:
        try:
            assert run.wait(timeout=200) == 0
        finally:
            run.terminate()  # Unlike a kill, this lets torchrun end its workers.
    return folder


def results(folder, wrapper, game):
    found = [torch.load(folder / f"rank_{r}.pt")[wrapper, game] for r in (0, 1)]
    assert not isinstance(found[0], str), found[0]
    return found


@pytest.mark.parametrize("game", GAMES)
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_both_ranks_equal_one_process_on_the_joined_batch(folder, wrapper, game):
    expected = played(game, lambda net: net, [0, 1])
    first, second = results(folder, wrapper, game)
    assert all(price.gt(0).all() for price in expected["mean"].values())
    for key in ("prices", "mean", "weights", "averages"):
        torch.testing.assert_close(first[key], second[key], atol=0, rtol=0)
        torch.testing.assert_close(first[key], expected[key], atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("wrapper", "game"),
    [("ddp", "constraint"), ("fsdp", "resharded")],
)
def test_a_forward_pass_sees_the_weights_in_and_after_averaged(folder, wrapper, game):
    expected = played(game, lambda net: net, [0, 1])
    keys = [key for key in expected if "scores" in key]
    for found in results(folder, wrapper, game):
        torch.testing.assert_close(
            {key: found[key] for key in keys}, {key: expected[key] for key in keys}
        )


def test_rank_0_logs_alone(folder):
    assert [path.name for path in folder.glob("log_of_*")] == ["log_of_rank_0"]


if __name__ == "__main__":
    work(Path(sys.argv[1]))
