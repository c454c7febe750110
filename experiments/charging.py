"""Learn hourly prices that make 1,000 charging cars flatten the load on a grid.

A model maps the day's forecast to prices, and each car then minimises its own bill.
Training descends through that equilibrium. The cars and the days are synthetic.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

import torchgnep as tg
from experiments.common import announce_logs, argument_parser, save_figure
from experiments.seeds import Scores, add_counts, print_table

# A day runs from noon to noon. Loads are in kW for each car, and prices in cents a kWh.
HOURS = torch.arange(24.0)
# The price also rises by this much with each kW that the average car draws.
CONGESTION = 1.0
FORECAST_ERROR = 0.05
LEARNING_RATE = 0.3
# A rule's one factor is sought in this range, with so many trials.
FACTORS, TRIALS = (0.0, 6.0), 6

# From forecasts to prices, both (days, 24). Adding one number to all moves no car.
Tariff = Callable[[Tensor], Tensor]


def _uniform(low: float, high: float, *shape: int) -> Tensor:
    return low + (high - low) * torch.rand(shape)


def _bump(hour: float | Tensor, width: float) -> Tensor:
    return (-(((HOURS - hour) / width) ** 2) / 2).exp()


class Fleet(NamedTuple):
    """The cars, which are the same on all days.

    Attributes:
        limits: (cars, 24), the charger's power while a car is plugged in, and else 0.
        usual_needs: (cars,), in kWh.
        wear: (cars, 1), the cost of charging fast, for each squared kW.
        haste: (cars, 24), what the owner minds getting a kWh that late.
    """

    limits: Tensor
    usual_needs: Tensor
    wear: Tensor
    haste: Tensor

    @classmethod
    def draw(cls, cars: int) -> "Fleet":
        """Draw cars that charge at home overnight, and a fifth that do so at work."""
        at_work = torch.rand(cars, 1) < 0.2
        arrival = _uniform(3, 10, cars, 1) + 14 * at_work
        stay = torch.where(at_work, _uniform(6, 9, cars, 1), _uniform(9, 14, cars, 1))
        # Days repeat, so a stay over noon goes on at the day's beginning.
        waited = (HOURS - arrival) % 24
        limits = _uniform(4, 11, cars, 1) * (waited < stay)
        delays = _uniform(0, 0.5, cars, 1) * waited
        return cls(limits, _uniform(4, 16, cars), _uniform(0.1, 0.4, cars, 1), delays)


class Days(NamedTuple):
    """The other load and its forecast, each (days, 24), and needs, (days, cars)."""

    base: Tensor
    forecast: Tensor
    needs: Tensor

    @classmethod
    def draw(cls, count: int, fleet: Fleet) -> "Days":
        """Draw an evening and a morning peak, less the power of sun and wind."""

        def amount(low: float, high: float) -> Tensor:
            return _uniform(low, high, count, 1)

        peaks = amount(0.5, 1) * _bump(amount(6, 8), 2) + amount(0.2, 0.5) * _bump(
            20, 1.5
        )
        sun = amount(0, 0.6) * (_bump(0, 2.5) + _bump(24, 2.5))
        wind = amount(0, 0.6) * _bump(amount(0, 24), 3)
        forecast = 1.2 + peaks - sun - wind
        base = forecast + FORECAST_ERROR * torch.randn_like(forecast)
        needs = fleet.usual_needs * _uniform(0.6, 1.4, count, len(fleet.limits))
        return cls(base, forecast, needs)


def _cars(fleet: Fleet, days: Days, cost: Callable[[tg.Profile], Tensor]) -> tg.Game:
    """Return the games in which each car charges its need while it is plugged in."""
    schedules = tg.CappedSimplex(days.needs, fleet.limits)
    cars = tg.Population(len(fleet.limits), 24, cost, schedules)
    return tg.Game({"cars": cars}, batch_shape=(len(days.needs),))


def charging_game(fleet: Fleet, days: Days, prices: Tensor) -> tg.Game:
    """Return the games in which cars minimise their bills at ``prices``, (days, 24)."""

    def bill(x: tg.Profile) -> Tensor:
        price = prices[:, None] + CONGESTION / len(fleet.limits) * x.total("cars")
        return (x["cars"] * (price + fleet.haste + fleet.wear * x["cars"])).sum(-1)

    return _cars(fleet, days, bill)


def planners_game(fleet: Fleet, days: Days) -> tg.Game:
    """Return the games in which all cars know the true load, and want it flat."""
    cars = len(fleet.limits)

    def squared_load(x: tg.Profile) -> Tensor:
        load = days.base[:, None] + x.total("cars") / cars
        return load.square().sum(-1).expand(-1, cars)

    return _cars(fleet, days, squared_load)


def total_load(days: Days, solution: tg.Solution) -> Tensor:
    """Return the load with the cars, (days, 24)."""
    return days.base + solution["cars"].mean(1)


def unevenness(load: Tensor) -> Tensor:
    """Return the load's standard deviation over the hours, as a mean over the days."""
    return load.std(-1, correction=0).mean()


class PriceModel(nn.Module):
    """A price for each hour, plus a filter over the forecast of the hours around it."""

    def __init__(self, width: int = 5) -> None:
        super().__init__()
        self.hourly = nn.Parameter(torch.zeros(24))
        self.filter = nn.Conv1d(
            1, 1, width, padding="same", padding_mode="circular", bias=False
        )
        nn.init.zeros_(self.filter.weight)

    def forward(self, forecast: Tensor) -> Tensor:
        """Return the prices. They are flat before training."""
        swings = forecast - forecast.mean(-1, keepdim=True)
        prices: Tensor = self.hourly + self.filter(swings[:, None])[:, 0]
        return prices


def train(fleet: Fleet, steps: int, batch: int, writer: SummaryWriter) -> Tariff:
    """Return the model, fitted on new days at each step."""
    model, solution = PriceModel(), None
    solver = tg.AMPAL(monitor=tg.TensorBoardMonitor(writer))
    optimizer = torch.optim.Adam(model.parameters(), LEARNING_RATE, (0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in trange(steps, desc="prices"):
        days = Days.draw(batch, fleet)
        solution = solver(charging_game(fleet, days, model(days.forecast)), solution)
        loss = unevenness(total_load(days, solution))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        writer.add_scalar("unevenness", loss.item(), step)
    return model.requires_grad_(False)


def tuned(signal: Tariff, fleet: Fleet, days: Days) -> Tariff:
    """Return the multiple of ``signal`` that flattens these days most."""
    solver, solution = tg.AMPAL(), None

    def loss(factor: float) -> float:
        nonlocal solution
        prices = factor * signal(days.forecast)
        solution = solver(charging_game(fleet, days, prices), solution)
        return unevenness(total_load(days, solution)).item()

    best = minimize_scalar(loss, bounds=FACTORS, options={"maxiter": TRIALS}).x
    return lambda forecast: best * signal(forecast)


def rules(fleet: Fleet, days: Days) -> dict[str, Tariff]:
    """Return the tariffs that need no gradient, tuned on ``days``."""
    flat = tg.AMPAL()(charging_game(fleet, days, torch.zeros_like(days.base)))
    usual_cars = flat["cars"].mean((0, 1))
    # The quietest eight hours are off-peak, and the busiest eight are the peak.
    levels = total_load(days, flat).mean(0).argsort().argsort() // 8
    return {
        "flat": torch.zeros_like,
        "time of use": tuned(levels.expand_as, fleet, days),
        "follows load": tuned(lambda forecast: forecast + usual_cars, fleet, days),
    }


def evaluate(tariffs: dict[str, Tariff], fleet: Fleet, days: Days) -> dict[str, Tensor]:
    """Return the load, (days, 24), under each tariff and under the planner."""
    games = {
        name: charging_game(fleet, days, tariff(days.forecast))
        for name, tariff in tariffs.items()
    } | {"planner": planners_game(fleet, days)}
    solver = tg.AMPAL(on_failure="raise")
    return {name: total_load(days, solver(game)) for name, game in games.items()}


def measures(load: Tensor) -> dict[str, float]:
    """Return the unevenness and the mean daily peak."""
    return {"unevenness": unevenness(load).item(), "peak": load.amax(-1).mean().item()}


def draw(tariffs: dict[str, Tariff], days: Days, loads: dict[str, Tensor]) -> Figure:
    """Plot the prices and the loads of the first day."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    edges = range(25)
    right.stairs(days.base[0], edges, fill=True, color="0.88", label="without cars")
    for (name, tariff), color in zip(
        tariffs.items(), ("C7", "C1", "C2", "C0"), strict=True
    ):
        prices = tariff(days.forecast)[0]
        left.stairs(prices - prices.mean(), edges, baseline=None, color=color, lw=1.5)
        right.plot(HOURS + 0.5, loads[name][0], color=color, label=name)
    right.plot(HOURS + 0.5, loads["planner"][0], "k:", label="planner")
    left.set_xticks(edges[::6], ["12:00", "18:00", "0:00", "6:00", "12:00"])
    left.set(ylabel="price less its mean (cents a kWh)")
    right.set(ylabel="load (kW for each car)", ylim=(0.5, None))
    figure.legend(loc="outside right center", frameon=False)
    return figure


def main(argv: list[str] | None = None) -> Scores:
    """Run the experiment, and return the figures that it prints."""
    parser = argument_parser("charging", __doc__)
    add_counts(
        parser,
        cars=(1000, "cars in the fleet"),
        steps=(50, "steps of gradient descent"),
        batch=(2, "days in each step"),
        tuning=(6, "days on which the rules are tuned"),
        tests=(10, "fresh days for each seed"),
    )
    args = parser.parse_args(argv)
    announce_logs(args.out)
    runs = []
    for seed in range(args.seed, args.seed + args.seeds):
        torch.manual_seed(seed)
        fleet = Fleet.draw(args.cars)
        days = Days.draw(args.tests, fleet)
        tariffs = rules(fleet, Days.draw(args.tuning, fleet))
        with SummaryWriter(args.out / f"seed_{seed}") as writer:
            tariffs["learned"] = train(fleet, args.steps, args.batch, writer)
        loads = evaluate(tariffs, fleet, days)
        runs.append({name: measures(load) for name, load in loads.items()})
        if seed == args.seed:
            save_figure(draw(tariffs, days, loads), args.out / "charging.png")
    print_table(runs)
    return runs


if __name__ == "__main__":
    main()
