"""Recover initial temperatures from final ones, with each rank carrying its own particles.

torchrun --standalone --nproc-per-node 2 examples/distributed_fit.py
"""

import argparse
import os

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from tqdm import trange

import torch_dsmc as td

# Where (1, 1, 0.5) is after 20 steps, by a deterministic solver (tests/reference, case kappa5).
TARGET = torch.tensor([0.9689287, 0.9689287, 0.5621427])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a rough run of a few seconds")
    particles, iterations = (10_000, 120) if parser.parse_args().quick else (150_000, 200)
    if "RANK" not in os.environ:
        parser.error("start this with torchrun, as --help shows")
    dist.init_process_group("gloo")
    torch.manual_seed(0)  # The ranks' particles and collisions differ all the same.

    gas = td.Maxwellian((0.4, 2.0, 1.4), moment_matching=True)
    gas.mean.requires_grad_(False)
    solver = td.DSMC(td.PowerLaw(beta=1.0, kappa=5.0, epsilon=10.0), dt=0.1, steps=20)
    model = DistributedDataParallel(torch.nn.Sequential(gas, solver))
    optimiser = torch.optim.Adam([gas.log_temperature], lr=0.08, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)

    for _ in trange(iterations, desc="Fitting", disable=dist.get_rank() > 0):
        optimiser.zero_grad()
        v = model(particles)
        # Average the raw moments over the ranks first, and be nonlinear afterwards.
        first, second = td.mean_across_ranks(torch.stack([v.mean(0), v.square().mean(0)]))
        (second - first.square() - TARGET).square().sum().backward()
        optimiser.step()
        schedule.step()

    if dist.get_rank() == 0:
        print("Recovered", *(f"{x:.4f}" for x in gas.temperature.tolist()), "(truth 1 1 0.5)")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
