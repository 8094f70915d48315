"""Learn how a restitution depends on the impact speed, as a network, from cooling curves.

Six granular gases start at different temperatures and cool freely. Only their temperatures are
seen. The data are computed here, with a restitution that falls as impacts get harder.
"""

from collections.abc import Callable

import matplotlib.pyplot as plt
import torch
from common import output_folder, parser_for, save
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import trange

import torch_dsmc as td

THERMAL_SPEEDS = torch.logspace(-1, 1, 6)
DT, SAVED = 0.12, [0, 2, 4, 7]


def true_restitution(impact: Tensor) -> Tensor:
    return 0.35 + 0.6 / (1 + (impact / 2) ** 1.5)


class Restitution(nn.Module):
    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))

    def forward(self, impact: Tensor) -> Tensor:
        return self.layers((impact[:, None] + 1e-3).log() / 2).sigmoid().squeeze(-1)


def cooling(restitution: Callable[[Tensor], Tensor], particles: int) -> Tensor:
    """The temperature over its first value, shape (times, experiments)."""
    v0 = THERMAL_SPEEDS[:, None, None] * torch.randn(len(THERMAL_SPEEDS), particles, 3)
    # A colder gas is denser, so that all begin with the same collision rate.
    gas, density = td.Inelastic(restitution), 1 / THERMAL_SPEEDS
    v = td.dsmc(v0, gas, density=density, dt=DT, steps=SAVED[-1], save_at=SAVED)
    temperature = td.temperature(v).mean(-1)
    return temperature / temperature[0]


def main(argv: list[str] | None = None) -> float:
    args = parser_for(__doc__).parse_args(argv)
    particles, iterations = (500, 20) if args.quick else (2000, 200)
    folder = output_folder(args, "granular_cooling")
    torch.manual_seed(args.seed)

    data = cooling(true_restitution, 25 * particles)
    restitution = Restitution()
    optimiser = torch.optim.Adam(restitution.parameters(), lr=0.05, betas=(0.6, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    impacts = torch.logspace(-1, 1.3, 200)  # Most of the energy is lost within this range.
    untrained = restitution(impacts).detach()

    for _ in (bar := trange(iterations, desc="Learning the restitution")):
        optimiser.zero_grad()
        loss = (cooling(restitution, particles) - data).square().mean()
        loss.backward()
        optimiser.step()
        schedule.step()
        bar.set_postfix(loss=f"{loss.item():.1e}", refresh=False)

    with torch.no_grad():
        learned, fit = restitution(impacts), cooling(restitution, 10 * particles)
    error = float((learned - true_restitution(impacts)).square().mean().sqrt())
    print(f"The learned restitution is off by {error:.3f} (rms) at impact speeds from 0.1 to 20")
    save(plot(impacts, untrained, learned, data, fit), folder / "granular_cooling.png")
    return error


def plot(impacts: Tensor, untrained: Tensor, learned: Tensor, data: Tensor, fit: Tensor) -> Figure:
    figure, (law, curves) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    law.semilogx(impacts, true_restitution(impacts), "k-", label="true")
    law.semilogx(impacts, learned, "C3--", label="learned")
    law.semilogx(impacts, untrained, ":", color="0.5", label="untrained")
    law.set(xlabel="impact speed", ylabel="restitution", ylim=(0, 1), title="The law")
    law.legend()
    time = DT * torch.tensor(SAVED)
    for k, speed in enumerate(THERMAL_SPEEDS):
        curves.plot(time, data[:, k], "o", color=f"C{k}", label=f"{speed:.3g}")
        curves.plot(time, fit[:, k], color=f"C{k}")
    curves.set(xlabel="time", ylabel="$T / T_0$", ylim=(0, None), title="Data (dots) and fit")
    curves.legend(title=r"$\sqrt{T_0}$", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


if __name__ == "__main__":
    main()
