"""A rule of one's own against plain autograd through it, and a function between the steps."""

import time
from collections.abc import Callable

import torch
from measure import Times, median, particles, ratio, row, show, standard, table, take_turns
from torch import Tensor

import torch_dsmc as td


class Trade(td.Interaction):
    def __init__(self) -> None:
        super().__init__()
        self.share = torch.nn.Parameter(torch.tensor(0.2))

    def rate(self, v: Tensor, w: Tensor) -> Tensor:
        return (v * w).sqrt()[:, 0]

    def collide(self, v: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        paid = self.share * torch.rand_like(v) * v
        return v - paid, w + paid


def plain_autograd(v: Tensor, rule: td.Interaction, *, dt: float, steps: int) -> Tensor:
    """The same run as a user would write it. Its gradient lacks the score."""
    for _ in range(steps):
        i, j = torch.randperm(len(v)).view(2, -1)
        with torch.no_grad():
            met = torch.rand(len(i)) < dt * rule.rate(v[i], v[j])
        i, j = i[met], j[met]
        v = v.index_copy(0, torch.cat([i, j]), torch.cat(rule.collide(v[i], v[j])))
    return v


def _timed(solve: Callable[[Tensor], Tensor], v0: Tensor) -> Callable[[], Times]:
    def run() -> Times:
        began = time.perf_counter()
        loss = solve(v0.detach().requires_grad_()).pow(4).mean()
        halfway = time.perf_counter()
        loss.backward()
        return Times(halfway - began, time.perf_counter() - halfway)

    return run


def _kept_bytes(solve: Callable[[], Tensor]) -> int:
    """All that autograd holds for backward."""
    sizes = {}

    def weigh(tensor: Tensor) -> Tensor:
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(weigh, lambda tensor: tensor):
        solve()
    return sum(sizes.values())


def report(rounds: int) -> None:
    table("A rule, 40 steps", "Case", "Particles", "Both passes, ms", "Over plain autograd")
    grains = td.Inelastic(0.8).learn("restitution")
    for count in (10**4, 10**5, 10**6):
        for name, rule, v0, dt in (
            ("Trade, d = 1", Trade(), torch.rand(count, 1), 0.05),
            ("`Inelastic`, d = 3", grains, torch.randn(count, 3), 0.02),
        ):
            cases = {
                str(k): _timed(lambda v, f=f, r=rule, dt=dt: f(v, r, dt=dt, steps=40), v0)  # type: ignore[misc]
                for k, f in enumerate((td.dsmc, plain_autograd))
            }
            ours, plain = take_turns(cases, rounds if count < 10**6 else 1).values()
            row(name, f"{count:.0e}", f"{1e3 * median(ours):.0f}", f"{ratio(ours, plain):.2g}×")

    table("What Trade keeps for backward, 1e5 particles", "Steps", "Collisions", "MB")
    v0 = torch.rand(10**5, 1)
    for steps, dt in ((40, 0.05), (400, 0.005), (400, 0.05)):
        counts: list[int] = []

        def solve(steps: int = steps, dt: float = dt, counts: list[int] = counts) -> Tensor:
            count = lambda info: counts.append(info.real_collisions)  # noqa: E731
            return td.dsmc(v0, Trade(), dt=dt, steps=steps, on_step=count)

        kept = _kept_bytes(solve)
        row(steps, sum(counts), f"{kept / 1e6:.2g}")

    table("A drag between 200 steps of the standard case, 1e5 particles", "Measure", "Measured")
    solver, v0 = standard(steps=200), particles(100_000)

    def chain(v: Tensor) -> Tensor:
        for _ in range(200):
            v = solver(0.999 * v, steps=1)
        return v

    solvers: dict[str, Callable[[Tensor], Tensor]] = {
        "none": solver,
        "inside": lambda v: solver(v, between_steps=lambda v, t: 0.999 * v),
        "chain": chain,
    }
    times = take_turns({name: _timed(solve, v0) for name, solve in solvers.items()}, rounds)
    show("`between_steps`, over a call without it", ratio(times["inside"], times["none"]))
    show("200 chained calls, over the same", ratio(times["chain"], times["none"]))
