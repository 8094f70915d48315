"""Fit a model of wealth exchange to a Lorenz curve, with error bars.

People start equally rich. When two meet, each puts up a share of their wealth, and they split that
pot at random. The rich meet more often. The fit finds the share, and how strongly wealth sets the
rate of meetings. The data are computed here, with known numbers and added noise.
"""

import matplotlib.pyplot as plt
import torch
from common import output_folder, parser_for, save, say_how_to_open_tensorboard
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import trange

import torch_dsmc as td

TRUTH = {"stake": 0.7, "activity": 0.4}
POOREST = torch.tensor([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
DATA_ERROR = 0.001


class Trade(td.Interaction):
    def __init__(self, stake: float, activity: float) -> None:
        super().__init__()
        self.stake = nn.Parameter(torch.tensor(stake))
        self.activity = nn.Parameter(torch.tensor(activity))

    def rate(self, v: Tensor, w: Tensor) -> Tensor:
        return (v * w)[:, 0] ** self.activity

    def collide(self, v: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        gain = self.stake * (torch.rand_like(v) * (v + w) - v)
        return v + gain, w - gain


def wealth_after(trade: Trade, people: int) -> Tensor:
    return td.dsmc(torch.ones(people, 1), trade, dt=0.25, steps=10)


def lorenz(wealth: Tensor, poorest: Tensor = POOREST) -> Tensor:
    """The share of all wealth that each share of the people, from the poorest up, holds."""
    held = nn.functional.pad(wealth[:, 0].sort().values.cumsum(0), (1, 0))
    return held[(poorest * len(wealth)).round().long()] / held[-1]


def main(argv: list[str] | None = None) -> dict[str, td.Estimate]:
    args = parser_for(__doc__).parse_args(argv)
    people, iterations = (5000, 20) if args.quick else (50_000, 150)
    folder = output_folder(args, "wealth_exchange")
    torch.manual_seed(args.seed)

    trade = Trade(stake=0.3, activity=0.1)
    with torch.no_grad():
        truth, first_guess = wealth_after(Trade(**TRUTH), 20 * people), wealth_after(trade, people)
    data = lorenz(truth) + DATA_ERROR * torch.randn(len(POOREST))
    optimiser = torch.optim.Adam(trade.parameters(), lr=0.08, betas=(0.6, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)

    with td.TensorBoardMonitor(folder) as monitor:
        for step in trange(iterations, desc="Fitting"):
            optimiser.zero_grad()
            wealth = wealth_after(trade, people)
            loss = (lorenz(wealth) - data).square().mean()
            loss.backward()
            monitor.log_training(step, loss, trade, state=wealth, target=truth[:people])
            optimiser.step()
            schedule.step()
            with torch.no_grad():
                for number in trade.parameters():
                    number.clamp_(0.01, 0.99)

    bars = td.error_bars(
        lambda: lorenz(wealth_after(trade, people)), data, trade, error=DATA_ERROR, scale=[0.5, 0.5]
    )
    found = {name: bars.estimate(number) for name, number in trade.named_parameters()}
    for name, estimate in found.items():
        print(f"{name} = {estimate}; the truth is {TRUTH[name]}")
    save(plot(data, truth, first_guess, wealth.detach()), folder / "wealth_exchange.png")
    say_how_to_open_tensorboard(folder)
    return found


def plot(data: Tensor, truth: Tensor, first_guess: Tensor, fitted: Tensor) -> Figure:
    figure, (curve, density) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    poorest, edges = torch.linspace(0, 1, 201), torch.linspace(0, 6, 41).tolist()
    curve.plot(POOREST, data, "ko", fillstyle="none", label="data")
    density.hist(truth[:, 0], edges, density=True, color="0.85", label="truth (not seen)")
    for wealth, colour, label in ((first_guess, "0.5", "first guess"), (fitted, "C3", "fit")):
        curve.plot(poorest, lorenz(wealth, poorest), color=colour, label=label)
        density.hist(wealth[:, 0], edges, density=True, histtype="step", color=colour, label=label)
    curve.set(xlabel="poorest share of people", ylabel="share of wealth", title="Lorenz curve")
    density.set(xlabel="wealth over its mean", yscale="log", title="Distribution")
    curve.legend()
    density.legend()
    return figure


if __name__ == "__main__":
    main()
