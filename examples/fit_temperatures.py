"""Recover a gas's initial temperatures from later ones, by gradient descent through DSMC."""

import matplotlib.pyplot as plt
import torch
from common import output_folder, parser_for, save, say_how_to_open_tensorboard
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

import torch_dsmc as td

TRUTH = torch.tensor([1.0, 1.0, 0.5])
GUESS = (0.4, 2.0, 1.4)

DT, STEPS = 0.05, 60
WATCHED = (0, 10, 50)  # the iterations whose relaxation goes to TensorBoard

# Where TRUTH is at these times, by the deterministic solver in tests/reference. It tends to 5/6.
TIMES = [0.5, 1.0, 2.0, 3.0]
TARGET = torch.tensor(
    [
        [0.93174, 0.93174, 0.63652],
        [0.89148, 0.89148, 0.71704],
        [0.85377, 0.85377, 0.79246],
        [0.84060, 0.84060, 0.81881],
    ]
)


def main(argv: list[str] | None = None) -> Tensor:
    args = parser_for(__doc__).parse_args(argv)
    particles, iterations = (10_000, 100) if args.quick else (100_000, 150)
    folder = output_folder(args, "fit_temperatures")
    torch.manual_seed(args.seed)

    gas = td.Maxwellian(GUESS, moment_matching=True)
    gas.mean.requires_grad_(False)
    solver = td.DSMC(td.PowerLaw(beta=1.0, kappa=5.0, epsilon=1.0), dt=DT, steps=STEPS)
    optimiser = torch.optim.Adam([gas.log_temperature], lr=0.08, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)

    history = []
    with torch.no_grad():
        true_first = solver(td.Maxwellian(TRUTH)(particles), times=TIMES[:1])
    with SummaryWriter(folder) as writer:
        monitor = td.TensorBoardMonitor(writer, histogram_every=10)
        for iteration in (bar := trange(iterations, desc="Fitting")):
            optimiser.zero_grad()
            watcher = monitor.at(iteration) if iteration in WATCHED else None
            states = solver(gas(particles), times=TIMES, on_step=watcher)
            loss = (td.temperature(states) - TARGET).square().sum()
            loss.backward()
            if iteration % 5 == 0:
                monitor.log_training(iteration, loss, gas, state=states[0], target=true_first)
            log(writer, iteration, loss, gas)
            history.append([loss.item(), *gas.temperature.tolist()])
            optimiser.step()
            schedule.step()
            bar.set_postfix(loss=f"{loss.item():.1e}", refresh=False)

        with torch.no_grad():
            states = solver(gas(particles), save_at=range(STEPS + 1), on_step=monitor)
            curve = td.temperature(states)
        for step, values in enumerate(curve):
            writer.add_scalars("overview/relaxation", by_axis("T", values), step)
        for time, values in zip([0, *TIMES], [TRUTH, *TARGET], strict=True):
            writer.add_scalars("overview/relaxation", by_axis("true_T", values), round(time / DT))
        figure = plot(torch.tensor(history), curve)
        save(figure, folder / "fit.png")
        writer.add_figure("summary", figure)

    found = gas.temperature.detach()
    for label, values in (("Guess", GUESS), ("Recovered", found), ("Truth", TRUTH)):
        print(
            f"{label:10}",
            *(f"T{axis} = {x:.4f}" for axis, x in zip("xyz", values, strict=True)),
            sep="  ",
        )
    say_how_to_open_tensorboard(folder)
    return found


def by_axis(prefix: str, values: Tensor) -> dict[str, float]:
    return {prefix + name: value for name, value in zip("xyz", values.tolist(), strict=True)}


def log(writer: SummaryWriter, iteration: int, loss: Tensor, gas: td.Maxwellian) -> None:
    writer.add_scalar("fit/loss", loss.item(), iteration)
    writer.add_scalar("fit/log10_loss", loss.log10().item(), iteration)
    together = by_axis("T", gas.temperature) | by_axis("true_T", TRUTH)
    writer.add_scalars("overview/initial_temperature", together, iteration)
    gradient = gas.log_temperature.grad / gas.temperature
    for axis, name in enumerate("xyz"):
        writer.add_scalar(
            f"fit_initial_temperature/{name}", gas.temperature[axis].item(), iteration
        )
        writer.add_scalar(f"fit_loss_gradient/by_T{name}", gradient[axis].item(), iteration)


def plot(history: Tensor, curve: Tensor) -> Figure:
    figure, (loss, path, relaxation) = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
    loss.semilogy(history[:, 0], color="0.2")
    loss.set(xlabel="iteration", title="Loss")
    for axis, name in enumerate("xyz"):
        style = "--" if name == "y" else "-"
        path.plot(history[:, 1 + axis], style, label=f"$T_{name}$")
        path.axhline(float(TRUTH[axis]), color="0.5", linestyle=":", zorder=0)
        relaxation.plot(DT * torch.arange(STEPS + 1), curve[:, axis], style, label=f"$T_{name}$")
    path.set(xlabel="iteration", title="Initial temperatures (dotted: truth)")
    path.legend()
    relaxation.plot(TIMES, TARGET, "ko", fillstyle="none")[0].set_label("data")
    relaxation.set(xlabel="time", title="The fitted relaxation")
    relaxation.legend()
    return figure


if __name__ == "__main__":
    main()
