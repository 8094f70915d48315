"""What a training step costs with a sliced Wasserstein loss, in CPU time on one thread."""

import statistics
import time

import torch
from torch import Tensor

import torch_dsmc as td

LONG_ENOUGH = 1.0  # s for each row


def sliced_wasserstein(v: Tensor, target: Tensor, directions: int = 32) -> Tensor:
    lines = torch.nn.functional.normalize(torch.randn(directions, v.shape[-1]), dim=1)
    return ((lines @ v.T).sort().values - (lines @ target.T).sort().values).square().mean()


def one_step(count: int, basis: str, is_moment: bool) -> list[float]:
    """The seconds of the solver, of the loss and of backward."""
    v0 = (torch.randn(count, 3) * torch.tensor([1.0, 1.0, 0.4])).requires_grad_()
    target = torch.rand(count, 3) * 3 - 1.5
    kernel = td.PowerLaw(beta=1.0, epsilon=10.0).learn("epsilon")
    marks = [time.process_time()]
    v = td.dsmc(v0, kernel, dt=0.1, steps=20, basis=basis)
    marks.append(time.process_time())
    loss = td.temperature(v)[2] if is_moment else sliced_wasserstein(v, target)
    marks.append(time.process_time())
    loss.backward()
    marks.append(time.process_time())
    return torch.tensor(marks, dtype=torch.float64).diff().tolist()


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    print("| N | Loss | Basis | Solver, ms | Loss, ms | Backward, ms |\n|---|---|---|---|---|---|")
    for count in (2000, 20_000, 200_000):
        for name, basis in (("Temperature", "auto"), ("Sliced", "auto"), ("Sliced", "refined")):
            one_step(count, basis, name == "Temperature")  # It may compile.
            steps: list[list[float]] = []
            while len(steps) < 3 or sum(map(sum, steps)) < LONG_ENOUGH:
                steps.append(one_step(count, basis, name == "Temperature"))
            medians = (f"{1e3 * statistics.median(x):.1f}" for x in zip(*steps, strict=True))
            print(f"| {count} | {name} | {basis} | {' | '.join(medians)} |")


if __name__ == "__main__":
    main()
