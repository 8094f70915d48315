"""An inverse problem with thousands of unknowns: a network that samples the initial gas.

It is trained so that the gas, after colliding, matches a target under the sliced Wasserstein
distance. The target is what a ring and a beam relax to; the network never sees those.
"""

import matplotlib.pyplot as plt
import torch
from common import output_folder, parser_for, save
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import trange

import torch_dsmc as td


class Sampler(nn.Module):
    """Random signs among the inputs let a continuous network make separate clusters."""

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(8, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 3)
        )

    def forward(self, n: int) -> Tensor:
        inputs = torch.cat([torch.randn(n, 3), 2 * torch.randn(n, 5).sign()], 1)
        return 3 * self.layers(inputs) + 0.25 * torch.randn(n, 3)


def ring_and_beam(n: int) -> Tensor:
    angle = 2 * torch.pi * torch.rand(n)
    ring = torch.stack([1.6 * angle.cos(), 1.6 * angle.sin(), torch.full((n,), -0.5)], 1)
    centres = torch.where(torch.rand(n, 1) < 0.3, torch.tensor([0, 0, 1.2]), ring)
    return centres + 0.3 * torch.randn(n, 3)


def sliced_wasserstein(v: Tensor, target: Tensor, directions: int = 32) -> Tensor:
    """Squared, between two samples of one size."""
    lines = nn.functional.normalize(torch.randn(directions, 3), dim=1)
    return ((lines @ v.T).sort().values - (lines @ target.T).sort().values).square().mean()


def main(argv: list[str] | None = None) -> list[float]:
    args = parser_for(__doc__).parse_args(argv)
    particles, iterations = (2000, 40) if args.quick else (10_000, 500)
    folder = output_folder(args, "neural_sampler")
    torch.manual_seed(args.seed)

    solver = td.DSMC(td.PowerLaw(beta=1.0, epsilon=4.0), dt=0.2, steps=5)
    truth = ring_and_beam(20 * particles)
    target = solver(truth)
    sampler = Sampler()
    optimiser = torch.optim.Adam(sampler.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)

    losses = []
    weights = sum(p.numel() for p in sampler.parameters())
    for _ in (bar := trange(iterations, desc=f"Training {weights} weights")):
        optimiser.zero_grad()
        batch = target[torch.randint(len(target), (particles,))]
        loss = sliced_wasserstein(solver(sampler(particles)), batch)
        loss.backward()
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
        bar.set_postfix(loss=f"{losses[-1]:.1e}", refresh=False)

    with torch.no_grad():
        learned = sampler(len(truth))
        floor = float(sliced_wasserstein(target[:particles], target[-particles:], 512))
        states = {
            "true start": truth,
            "learned start": learned,
            "target": target,
            "learned, relaxed": solver(learned),
        }
    print(
        f"Loss {losses[0]:.1e} -> {losses[-1]:.1e}; two samples of the target differ by {floor:.1e}"
    )
    save(plot(states, losses, floor), folder / "neural_sampler.png")
    return losses


def plot(states: dict[str, Tensor], losses: list[float], floor: float) -> Figure:
    figure = plt.figure(figsize=(13, 5), layout="constrained")
    grid = figure.add_gridspec(2, 5, width_ratios=[1, 1, 1, 1, 1.4])
    for row, axis in enumerate((1, 2)):
        norm = PowerNorm(0.5, vmin=0)  # The first panel fixes the row's colours.
        for column, (title, v) in enumerate(states.items()):
            panel = figure.add_subplot(grid[row, column], aspect="equal")
            panel.hist2d(
                v[:, 0].numpy(), v[:, axis].numpy(), bins=60, range=[[-3, 3]] * 2, norm=norm
            )
            panel.set(title="" if row else title, xlabel="$v_x$", ylabel=f"$v_{'xyz'[axis]}$")
    panel = figure.add_subplot(grid[:, 4], xlabel="iteration", title="Squared sliced distance")
    panel.semilogy(losses, color="0.2", linewidth=0.8)
    panel.axhline(floor, linestyle=":", label="sampling noise")
    panel.legend()
    return figure


if __name__ == "__main__":
    main()
