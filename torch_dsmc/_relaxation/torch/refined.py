"""The weights that `potential.refined` describes, in tensor operations."""

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import upload
from ..potential import quartic, sample
from ..potential.cells import Cells
from ..potential.refined import (
    CELLS_PER_PARTICLE,
    LEAST_PARTICLES,
    POINTS_ON_ARC,
    SIZES,
    arc_plane,
    arc_point,
    shifts,
)
from ..problem import Problem
from ..record import Record
from ..seam import Adjoint
from .collisions import Collisions, Columns


def refined_weights(problem: Problem, state: Adjoint, record: Record) -> Tensor:
    gas, species_count = problem.gas, problem.gas.sizes.shape[1]
    columns = Columns(problem, record, state.v)
    (now,) = columns.backwards(state)
    shift = upload(shifts(problem, record.clock)[..., None], state.v)
    member, ends = columns.group[0] // species_count, columns.points(now)
    # Each pair has its own phase, which must not depend on what else is in the batch.
    jitter = (now.pairs[0] * 40503 & 0xFFFF) / 65536
    points, steps = _arcs(now, ends, (shift[member, 3, 0] + jitter).frac())
    total = torch.zeros_like(now.u[0])
    for species in np.unique(gas.channels[record.counts[0].numpy().any(0)]).tolist():
        drawn = sample.Sampler(problem, record, [species], SIZES, state.v).draw(
            state.v, state.gamma
        )
        cells = Cells(drawn, CELLS_PER_PARTICLE * drawn.v.shape[-1], shift[:, :3])
        size = gas.sizes[:, species]
        # Cells are coarse where particles are sparse, so that is where the quartic must be good.
        fit = quartic.fit(drawn.v, drawn.gamma, cells.volumes(), size)
        field = cells.local_mean(drawn.gamma - fit.gradient(drawn.v), points, member)
        integral = (field * steps).sum((0, 2)) * upload(size >= LEAST_PARTICLES, field)[member]
        after, before = fit.value(ends, member)
        is_of_species = columns.group % species_count == species
        total += ((after - before + integral) * is_of_species).sum(0)
    return total


def _arcs(now: Collisions, ends: Tensor, phase: Tensor) -> tuple[Tensor, Tensor]:
    """Quadrature points on both particles' arcs, and the steps dv there: (3, 2, points, n)."""
    u_after, u = (ends[:, :, 0] - ends[:, :, 1]).unbind(1)
    along, aside, sin_theta, cos_theta = arc_plane(u, u_after)
    width = torch.atan2(sin_theta, cos_theta) / POINTS_ON_ARC
    angle = (torch.arange(POINTS_ON_ARC, device=u.device)[:, None] + phase) * width
    change, tangent = (
        torch.stack(x)[:, None] for x in arc_point(tuple(along), tuple(aside), angle)
    )
    arms = torch.stack([now.b, -now.a])[:, None]
    return ends[:, 1, :, None] + arms * change, arms * width * tangent
