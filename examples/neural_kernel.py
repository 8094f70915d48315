"""Learn a collision law, as a neural network, from relaxation curves.

Each of eight experiments lets two beams relax, at its own speed. Only their temperatures are seen.
"""

import matplotlib.pyplot as plt
import torch
from common import output_folder, parser_for, save
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import trange

import torch_dsmc as td

RELATIVE_SPEEDS = torch.linspace(0.6, 5.0, 8)
DT, SAVED = 0.15, [2, 4, 6, 9, 12]


def true_rate(speed: Tensor) -> Tensor:
    """Rising like a power law, with a resonance that no power law has."""
    return 0.3 * speed.sqrt() + 0.7 * (-((speed - 2.2) / 0.8).square()).exp()


class Rate(nn.Module):
    def __init__(self, width: int = 24) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
        )

    def forward(self, speed: Tensor) -> Tensor:
        return nn.functional.softplus(self.layers(speed[:, None] - 2.5)).squeeze(-1)


def beams(particles: int) -> Tensor:
    v = 0.06 * torch.randn(len(RELATIVE_SPEEDS), particles, 3)
    v[..., 2] += torch.tensor([0.5, -0.5]).repeat(particles // 2)
    return v * RELATIVE_SPEEDS[:, None, None]


def curves(kernel: td.Kernel, particles: int) -> Tensor:
    """The share of the energy that is along the beams, shape (times, experiments)."""
    v = td.dsmc(beams(particles), kernel, dt=DT, steps=SAVED[-1], save_at=SAVED)
    temperature = td.temperature(v)
    return temperature[..., 2] / temperature.sum(-1)


def main(argv: list[str] | None = None) -> float:
    args = parser_for(__doc__).parse_args(argv)
    particles, iterations = (500, 50) if args.quick else (4000, 300)
    folder = output_folder(args, "neural_kernel")
    torch.manual_seed(args.seed)

    data = curves(td.SeparableKernel(true_rate), 25 * particles)
    rate = Rate()
    # As a table the network runs on the fused backend, and is called on a few hundred speeds only.
    kernel = td.SeparableKernel(rate).tabulate(0.005, 12.0, speeds=256)
    optimiser = torch.optim.Adam(kernel.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    speeds = torch.linspace(float(RELATIVE_SPEEDS[0]), float(RELATIVE_SPEEDS[-1]), 200)
    untrained = rate(speeds).detach()

    for _ in (bar := trange(iterations, desc="Learning the kernel")):
        optimiser.zero_grad()
        loss = (curves(kernel, particles) - data).square().mean()
        loss.backward()
        optimiser.step()
        schedule.step()
        bar.set_postfix(loss=f"{loss.item():.1e}", refresh=False)

    with torch.no_grad():
        learned, fit = rate(speeds), curves(kernel, 10 * particles)
    error = float((learned - true_rate(speeds)).norm() / true_rate(speeds).norm())
    print(f"The learned rate is off by {error:.1%} (rms) over the beams' speeds")
    print(f"The table follows the network to within {kernel.error():.2%}")
    save(plot(speeds, untrained, learned, data, fit), folder / "neural_kernel.png")
    return error


def plot(speeds: Tensor, untrained: Tensor, learned: Tensor, data: Tensor, fit: Tensor) -> Figure:
    figure, (law, relaxation) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    law.plot(speeds, true_rate(speeds), "k-", label="true")
    law.plot(speeds, learned, "C3--", label="learned")
    law.plot(speeds, untrained, ":", color="0.5", label="untrained")
    law.plot(RELATIVE_SPEEDS, torch.zeros(8), "k^", clip_on=False, label="the beams' speeds")
    law.set(xlabel="relative speed", ylabel="collision rate", ylim=(0, None), title="The law")
    law.legend()
    time = DT * torch.tensor(SAVED)
    for k, speed in enumerate(RELATIVE_SPEEDS):
        relaxation.plot(time, data[:, k], "o", color=f"C{k}", label=f"{speed:.1f}")
        relaxation.plot(time, fit[:, k], color=f"C{k}")
    relaxation.set(xlabel="time", ylabel="$T_z / (T_x + T_y + T_z)$", title="Data (dots) and fit")
    relaxation.legend(title="speed", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


if __name__ == "__main__":
    main()
