"""One rank of the job that test_flow_tools.py starts. It saves what it saw in the given folder."""

import sys

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import torch_dsmc as td

walls = {"x-": td.Wall(1.0), "x+": td.Wall(2.0).learn("temperature")}
flow = td.Flow(td.PowerLaw().learn("epsilon"), td.Grid([1.0], [20]), dt=0.05, boundaries=walls)
state, options = td.GasState(1.0, 1.0), {"steps": 60, "average": 50, "seed": 1}
common = flow.fill(state, 1000, seed=0)

dist.init_process_group("gloo")
torch.manual_seed(0)
start = flow.fill(state, 1000)
own = flow(start, **options)
own_flux = own.walls["x-"].energy_flux
own_gradient = torch.autograd.grad(own_flux, list(flow.parameters()))

model = DistributedDataParallel(flow)
for _ in range(2):  # The wrapper objects to a parameter that it missed only in the next call.
    model.zero_grad()
    run = model(start, **options).across_ranks()
    run.walls["x-"].energy_flux.square().backward()

seen = {
    "start": start.velocity,
    "same_start": flow(common, steps=10).walls["x-"].energy_flux,
    "own": own_flux,
    "own_error": own.error.velocity,
    "own_gradient": torch.stack(own_gradient),
    "flux": run.walls["x-"].energy_flux,
    "error": run.error.velocity,
    "gradient": torch.stack([parameter.grad for parameter in flow.parameters()]),
}
torch.save({name: x.detach() for name, x in seen.items()}, f"{sys.argv[1]}/{dist.get_rank()}.pt")
dist.destroy_process_group()
