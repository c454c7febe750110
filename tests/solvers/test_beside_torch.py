"""PyTorch's global settings, and the networks that users put into costs."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torchgnep as tg
from tests.small_games import alone, close, double, game_g, leaf, slopes
from torchgnep.callbacks.trace import trace
from torchgnep.pytorch.settings import plain_numerics

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")
QUIET = tg.AMPAL(on_failure="ignore")
MATMULS = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul


@pytest.fixture
def precision():
    yield torch.set_float32_matmul_precision
    torch.set_float32_matmul_precision("highest")
    for setting in (torch.backends, *MATMULS):
        setting.fp32_precision = "none"


class TensorFloat(TorchDispatchMode):
    """Rounds the operands of products to 10 bits, where the setting allows it."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        is_product = func.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm")
        if is_product and torch.get_float32_matmul_precision() != "highest":
            args = [
                (a.view(torch.int32) & -8192).view(a.dtype)
                if a.dtype == torch.float32
                else a
                for a in args
            ]
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("level", ["high", "medium"])
def test_reduced_matmul_precision(solve, precision, level):
    torch.manual_seed(0)
    M, q = torch.eye(6) + 0.2 * torch.randn(6, 6), torch.randn(8, 6).requires_grad_()
    inverse = M.double().inverse()
    precision(level)
    with TensorFloat():
        solution = solve(tg.QuadraticGame(M, q, [3, 3]))
        slope = slopes(solution.x, q)
    assert torch.get_float32_matmul_precision() == level
    assert solution.converged.all()
    close(solution.x, -q.double() @ inverse.T, atol=2e-4)
    close(slope, -inverse.sum(0).expand(8, 6), atol=1e-3)


def test_a_precision_for_all_back_ends_is_still_inherited_afterwards(precision):
    torch.backends.fp32_precision = "tf32"
    with plain_numerics():
        assert [matmul.fp32_precision for matmul in MATMULS] == ["ieee", "ieee"]
    assert [matmul.fp32_precision for matmul in MATMULS] == ["tf32", "tf32"]
    torch.backends.fp32_precision = "ieee"
    assert [matmul.fp32_precision for matmul in MATMULS] == ["ieee", "ieee"]


@contextmanager
def in_another_thread(context):
    entered, done = threading.Event(), threading.Event()

    def hold():
        with context:
            entered.set()
            done.wait()

    with ThreadPoolExecutor(1) as pool:
        held = pool.submit(hold)
        try:
            assert entered.wait(30)
            yield done, held
        finally:
            done.set()


def test_the_precision_returns_when_the_last_thread_is_done(precision):
    precision("high")
    with in_another_thread(plain_numerics()) as (done, held), plain_numerics():
        done.set()
        held.result()
        assert torch.get_float32_matmul_precision() == "highest"
    assert torch.get_float32_matmul_precision() == "high"
    with plain_numerics():
        precision("medium")
    assert torch.get_float32_matmul_precision() == "medium"


def test_anomaly_detection_with_nans_on_the_way(solve):
    prize, shift, data = leaf(4), leaf(1), double([1, torch.nan])

    def bids(x):
        return x["b"] - prize * x["b"] / x.total("b")

    contest = tg.Game({"b": tg.Population(2, (), bids, tg.Box(0))})
    entropy = tg.Player((), lambda x: x["x"] * (x["x"].log() - shift * data), tg.Box(0))
    with torch.autograd.set_detect_anomaly(True):
        close(slopes(solve(contest).x, prize), 0.5, atol=1e-6)
        solution = solve(tg.Game({"x": entropy}, batch_shape=2), on_failure="ignore")
        close(slopes(solution.x, shift), 1, atol=1e-6)
        assert torch.is_anomaly_enabled() and torch.is_anomaly_check_nan_enabled()
    assert solution.converged.tolist() == [True, False]


def test_forward_mode_in_another_thread_changes_nothing():
    a = leaf([3, 4])
    with in_another_thread(forward_ad.dual_level()):
        close(slopes(QUIET(game_g(a))["p"], a), [0.5, -0.5])


def beside_a_failure(cost, data):
    player = tg.Player((), lambda x: cost(x["x"], data))
    solution = QUIET(tg.Game({"x": player}, batch_shape=2))
    assert solution.converged.tolist() == [True, False]
    return solution.x


@pytest.mark.parametrize("hooks", ["failure", "checkpoint"])
def test_a_change_in_place_before_backward_is_noticed(hooks):
    def cost(x, data):
        return w * w * x**2 / 2 - data * x

    w = leaf(2)
    if hooks == "failure":
        x = beside_a_failure(cost, double([1, torch.nan]))
    else:
        x = checkpoint(
            lambda: QUIET(alone(lambda x: cost(x, 1))).x, use_reentrant=False
        )
    close(slopes(x, w), -0.25)
    with torch.no_grad():
        w += 3
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        slopes(x, w)


def test_torch_func_inside_a_cost_beside_a_failed_sample():
    def cost(x, data):  # It is w data x**2 - x.
        return torch.func.grad(lambda y: (w * data * y**3 / 3).sum())(x) - x

    w = leaf(2)
    x = beside_a_failure(cost, double([1, torch.nan]))
    close(x[0], [0.25])
    close(slopes(x, w), -0.125)


def network(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 4), nn.Tanh(), *middle, nn.Linear(4, 1)).double()


def pulled(net, a=1.0):
    def cost(x):
        return ((x["x"] - a).square() / 2 + 0.1 * net(x["x"])).sum((-2, -1))

    return tg.Game({"x": tg.Player((2, 4), cost)}, batch_shape=1)


def check_against_iteration(net, inside):
    """The equilibrium is the fixed point of a contraction: x = a - 0.4 net'(x)."""
    a = leaf(np.linspace(-1, 1, 8).reshape(1, 2, 4))
    inputs, x = (a, net[0].weight), a
    with nn.attention.sdpa_kernel(nn.attention.SDPBackend.MATH):
        for _ in range(15):
            x = a - 0.4 * torch.autograd.grad(net(x).sum(), x, create_graph=True)[0]
    found = tg.AMPAL()(pulled(inside, a))["x"]
    close(found, x.detach(), atol=1e-6)
    for got, want in zip(slopes(found, *inputs), slopes(x, *inputs), strict=True):
        close(got, want, atol=1e-6)


def test_a_compiled_network_runs_eagerly_and_is_compiled_afterwards():
    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    net, graphs = network(), []
    compiled = torch.compile(net, backend=backend, fullgraph=True)
    check_against_iteration(net, compiled)
    assert not graphs
    compiled(torch.ones(4).double())
    assert graphs


@pytest.mark.parametrize("training", [True, False])
def test_a_transformer_layer(training):
    torch.manual_seed(0)
    net = network(nn.TransformerEncoderLayer(4, 2, 8, 0.0, "gelu", 1.0, True))
    check_against_iteration(net.train(training), net)
    assert torch.backends.cuda.flash_sdp_enabled()


def test_a_scripted_network_sets_the_dtype_or_is_named():
    net = network()
    scripted = torch.jit.script(net)
    check_against_iteration(net, scripted)
    assert tg.AMPAL()(pulled(scripted)).x.dtype == torch.float64
    with pytest.raises(RuntimeError, match="scripted module is not cast"):
        tg.AMPAL()(pulled(torch.jit.script(network().float()), double(1)))


def test_the_older_spectral_norm_is_named_until_it_settles():
    torch.manual_seed(1)
    layer = nn.Linear(4, 4)
    with torch.no_grad():  # Close singular values: the power iteration is slow.
        layer.weight.copy_(torch.tensor([1, 0.9, 0.8, 0.7]).diag())
    net = network(nn.utils.spectral_norm(layer))
    with pytest.raises(ValueError, match=r"spectral_norm.*eval"):
        tg.AMPAL()(pulled(net))
    check_against_iteration(net.eval(), net)
    for _ in range(200):
        net.train()(double([0, 0, 0, 0]))
    check_against_iteration(net, net)


def test_the_trial_call_leaves_a_modules_buffers_in_their_dtype():
    torch.manual_seed(0)
    net = network(nn.utils.parametrizations.spectral_norm(nn.Linear(4, 4)))
    trace(pulled(net))
    assert {buffer.dtype for buffer in net.buffers()} == {torch.float64}


@pytest.mark.parametrize(
    "make",
    [
        lambda: network(nn.Dropout(1e-6)),
        lambda: torch.jit.script(network(nn.Dropout())),
        lambda: network(nn.TransformerEncoderLayer(4, 2, 8)),
        lambda: lambda x: x * torch.randn_like(x),
        lambda: lambda x, g=torch.Generator(): x * torch.rand((), generator=g),  # noqa: B008
        lambda: lambda x: x * np.random.rand(),
        lambda: lambda x: x * random.random(),
    ],
)
def test_randomness_is_refused_and_the_generators_are_as_before(make):
    def states():
        numpy = np.random.get_state()
        return (
            torch.get_rng_state().tolist(),
            numpy[1].tolist(),
            numpy[2],
            random.getstate(),
        )

    game, before = pulled(make()), states()
    with pytest.raises(ValueError, match=r"cost of player 'x' is random.*eval"):
        tg.AMPAL()(game)
    assert states() == before


def test_a_seeded_draw_and_draws_of_another_thread_are_no_randomness():
    def draw():
        return torch.rand((), generator=torch.Generator().manual_seed(0))

    def cost(x):
        pool.submit(torch.rand, 1).result()
        return (x - 1) ** 2

    close(tg.AMPAL()(alone(lambda x: (x - draw()) ** 2))["x"], draw(), atol=1e-4)
    with ThreadPoolExecutor(1) as pool:
        close(tg.AMPAL()(alone(cost))["x"], 1, atol=1e-4)


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("full"), RuntimeError("can't allocate memory")]
)
def test_running_out_of_memory_in_any_call_is_passed_on(error):
    def cost(x):
        if next(calls) == fatal:
            raise error
        return (x - 1) ** 2 + 0 * x.detach()

    for fatal in range(10):  # noqa: B007
        calls = iter(range(10**6))
        with pytest.raises(RuntimeError) as caught:
            tg.AMPAL()(alone(cost))
        assert caught.value is error


def test_the_trial_call_moves_to_the_device_of_the_captured_tensors():
    data = torch.ones((), device="meta")  # It cannot be copied to the CPU.

    def cost(x):
        raise LookupError((x.square() * data).device.type)

    with pytest.raises(LookupError, match="meta"):
        tg.AMPAL()(alone(cost))
