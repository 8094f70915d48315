"""Other kernels and shapes, scaling with size, and the cost of a gradient of given precision."""

import math
import time
from collections.abc import Callable
from pathlib import Path

import torch
from measure import (
    MILLION,
    Case,
    Times,
    in_new_process,
    median,
    particles,
    ratio,
    real_collisions,
    row,
    show,
    standard,
    table,
    take_turns,
)
from standard import ONE_RUN
from torch import Tensor

import torch_dsmc as td

DATA = Path(__file__).parents[1] / "examples" / "data"


def _real_gas(fractions: dict[str, float]) -> tuple[td.DSMC, Tensor]:
    """At 300 K, with the labels in random order, and about the standard case's collisions."""
    gas = td.read_sparta(DATA / "noble.species", DATA / "noble.vss", list(fractions))
    shares = torch.tensor(list(fractions.values()))
    labels = torch.multinomial(shares, MILLION, replacement=True)
    dt = 0.02 / float(gas.collision_frequency(300, 1e20, shares) @ shares.double())
    solver = td.DSMC(gas, dt=dt, steps=20, density=1e20, species=labels if len(gas) > 1 else None)
    return solver, td.Maxwellian(300.0, mass=gas.mass[labels])(MILLION).detach()


def _tabulated(solver: td.DSMC, v0: Tensor) -> tuple[td.DSMC, Tensor]:
    """The same gas as a table of 100 speeds and 100 angles, all of which are learned."""
    speed, angle = torch.logspace(0, 4, 100).double(), torch.linspace(0, math.pi, 100).double()
    log_rate, beta, kappa, _ = (column[0] for column in solver.kernel._coefficients())
    angular = (angle / 2).cos().square().clamp_min(1e-6).pow(kappa).repeat(100, 1)
    kernel = td.TabulatedKernel(
        speed, log_rate.exp() * speed ** (beta - 1), angle=angle, angular=angular
    )
    options = {"dt": solver.dt, "steps": solver.steps, "density": solver.density}
    return td.DSMC(kernel.learn("cross_section", "angular"), **options), v0


def _chain(calls: int, steps: int, seed: int | None = None) -> Callable[[], Times]:
    solver, v0 = standard(steps=steps, seed=seed), particles(100_000)

    def run() -> Times:
        began, v = time.perf_counter(), v0.detach().requires_grad_()
        for _ in range(calls):
            v = solver(v)
        loss = v.pow(4).mean()
        halfway = time.perf_counter()
        loss.backward()
        return Times(halfway - began, time.perf_counter() - halfway)

    return run


def _training_iteration(loss: Callable[[Tensor], Tensor]) -> Callable[[], Times]:
    gas, solver = td.Maxwellian((1, 1, 0.5)), standard()
    optimiser = torch.optim.SGD(gas.parameters(), 1e-6)

    def iterate() -> Times:
        began = time.perf_counter()
        value = loss(solver(gas(MILLION)))
        halfway = time.perf_counter()
        optimiser.zero_grad()
        value.backward()
        optimiser.step()
        return Times(halfway - began, time.perf_counter() - halfway)

    return iterate


def report_workloads(rounds: int) -> None:
    v0, argon = particles(MILLION), _real_gas({"Ar": 1.0})
    runs = {
        "The standard case": (standard(), v0),
        "kappa = 5": (standard(kappa=5), v0),
        "beta = 2": (standard(beta=2), v0),
        "Argon, VSS": argon,
        "Argon, as a learned table": _tabulated(*argon),
        "Helium-argon, 30:70": _real_gas({"He": 0.3, "Ar": 0.7}),
        "A batch of 1000 × 1000": (standard(), particles(1000, 1000)),
        "A drift of 100 thermal speeds": (standard(), v0 + 100),
        'basis="refined"': (standard(basis="refined"), v0),
    }
    collisions = {name: real_collisions(*run) for name, run in runs.items()}
    cases: dict[str, Callable[[], Times]] = {name: Case(*run) for name, run in runs.items()}
    name = "A training iteration: sample, solve, temperature loss, step"
    cases[name] = _training_iteration(lambda v: (td.temperature(v) - 0.8).square().sum())
    collisions[name] = collisions["The standard case"]

    chains = {"one": _chain(1, 200), "chain": _chain(200, 1), "seeded": _chain(200, 1, seed=1)}
    times, chained = take_turns(cases, rounds), take_turns(chains, rounds)
    table("Workloads", "Case", "Forward, ms", "Backward, ms", "Both, ns per real collision")
    for case, one in times.items():
        parts = (f"{1e3 * median(one, part):.0f}" for part in ("forward", "backward"))
        row(case, *parts, f"{1e9 * median(one) / collisions[case]:.0f}")

    table("Time of forward plus backward, in ratios", "Measure", "Measured")
    for title, case in {
        "A batch of 1000 × 1000, over one gas of 1e6": "A batch of 1000 × 1000",
        '`basis="refined"`, over the quartic': 'basis="refined"',
        "A training iteration, over the solver alone": name,
    }.items():
        show(title, ratio(times[case], times["The standard case"]))
    for title, case in {
        "Helium-argon over argon, per real collision": "Helium-argon, 30:70",
        "A table over VSS, per real collision": "Argon, as a learned table",
    }.items():
        share = collisions["Argon, VSS"] / collisions[case]
        show(title, share * ratio(times[case], times["Argon, VSS"]))
    title = "200 one-step calls over one 200-step call, N = 1e5, loss ⟨v⁴⟩"
    show(title, ratio(chained["chain"], chained["one"]))
    show("The same, with a fixed seed", ratio(chained["seeded"], chained["one"]))


def report_scaling(huge: bool) -> None:
    table(
        "Scaling, each in a new process",
        "Particles",
        "Steps",
        "Forward, s",
        "Backward, s",
        "Peak memory, MB",
    )
    sizes = [(10**6, 20), (10**7, 20), (10**6, 200), (10**6, 2000), (10**6, 2000, 200)]
    for count, steps, *every in sizes + [(10**8, 20)] * huge:
        _, forward, backward, peak = in_new_process(ONE_RUN, count, steps, *every)
        label = f"{steps}, `checkpoint_every={every[0]}`" if every else steps
        row(f"{count:.0e}", label, f"{forward:.3g}", f"{backward:.3g}", f"{peak / 1e6:.0f}")

    table("One forward step, at a fixed number of drawn pairs", "Particles", "Drawn pairs", "µs")
    for count, pairs in ((10**6, 5000), (10**7, 5000), (10**7, 50_000)):
        v0, dt = particles(count), 2 * pairs / count
        times = take_turns({str(n): Case(standard(dt=dt, steps=n), v0) for n in (1, 401)}, 3)
        step = (median(times["401"], "forward") - median(times["1"], "forward")) / 400
        row(f"{count:.0e}", pairs, f"{1e6 * step:.0f}")


def report_cost_of_precision(runs: int, count: int = 500_000) -> None:
    """Of ⟨vy²⟩ by three temperatures, with sampling and loss. Variance falls as 1/time."""
    start, kernel = torch.tensor([1.0, 1.0, 0.5]), td.PowerLaw(epsilon=10.0)

    def value(temperature: Tensor, seed: int, estimator: str = "potential") -> Tensor:
        v0 = td.Maxwellian(temperature)(count, seed=seed)
        options = {"dt": 0.1, "steps": 20, "max_relative_speed": 10, "seed": seed}
        return td.expectation(lambda v: v[:, 1] ** 2, v0, kernel, estimator=estimator, **options)

    def gradient(method: str, seed: int) -> Tensor:
        if method != "central differences":
            leaf = start.clone().requires_grad_()
            return torch.autograd.grad(value(leaf, seed, method), leaf)[0]
        with torch.no_grad():
            moves = 0.1 * torch.eye(3)
            return (
                torch.stack([value(start + m, seed) - value(start - m, seed) for m in moves]) / 0.2
            )

    table("Time to a gradient with 0.1 % standard error", "Method", "Seconds")
    for method in ("potential", "paper", "exact", "central differences"):
        gradient(method, runs)
        began = time.perf_counter()
        found = torch.stack([gradient(method, seed) for seed in range(runs)])
        seconds = (time.perf_counter() - began) / runs
        variance = float(found.var(0).sum() / found.mean(0).square().sum())
        row(method, f"{seconds * variance / 0.001**2:.2g}")
