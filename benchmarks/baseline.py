"""The speed baseline: hard-sphere DSMC as one would write it in plain PyTorch.

Autograd runs through it, but misses the accept/reject step, so its gradient is wrong.
"""

import torch
from torch import Tensor


def hard_spheres(
    v: Tensor, epsilon: float = 10.0, dt: float = 0.1, steps: int = 20, top_speed: float = 10.0
) -> Tensor:
    pairs = round(dt * top_speed / epsilon * len(v) / 2)
    for _ in range(steps):
        i, j = torch.randperm(len(v))[: 2 * pairs].view(2, -1)
        u = v[i] - v[j]
        speed = u.norm(dim=1)
        real = torch.rand(pairs) * top_speed < speed
        i, j, u, speed = i[real], j[real], u[real], speed[real]
        sigma = torch.nn.functional.normalize(torch.randn_like(u), dim=1)
        change = (speed[:, None] * sigma - u) / 2
        v = v.index_add(0, torch.cat([i, j]), torch.cat([change, -change]))
    return v
