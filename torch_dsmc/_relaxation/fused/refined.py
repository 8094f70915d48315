"""The weights that `potential.refined` describes. Only a rough loss makes Numba compile this."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._compile.intrinsics import BLOCK, ROW, fetch_add, get, get_pair, like, put_all, read, write
from ..._compile.jit import entry, scratch, stage
from ..._compile.tickets import FINISHED, TICKETS, share, wait_for
from ..._compile.tracing import traced
from ..._physics.collision import Scalar, minus, plus, times
from ..._physics.law import SHARE
from ..potential import refined
from ..potential.cells import LEVELS, bits_for
from ..potential.refined import LEAST_PARTICLES, POINTS_ON_ARC, SIZES
from ..potential.sample import Sizes, sample_counts
from ..problem import Gas, Problem
from ..record import Record
from ..seam import Adjoint
from . import cells, potential
from .moments import multiples
from .potential import potential_at
from .state import NO_ORDER

arc_plane, arc_point = traced(refined.arc_plane), traced(refined.arc_point)

# The stages of one member. Each has `_SHARES` tasks, which threads may take at once.
_GATHER, _LOCATE, _COUNT, _WEIGH, _MOMENTS, _SOLVE, _RESIDUAL, _SUM, _ARCS, _CLEAR = range(10)
_SHARES = LEVELS


class _Job(NamedTuple):
    v: np.ndarray
    gamma: np.ndarray
    order: np.ndarray
    clock: int
    counts: np.ndarray  # (1, B, C) of the one round
    begins: np.ndarray  # (1, B) where a member's collisions begin in the record
    pairs: np.ndarray
    u: np.ndarray
    shifts: np.ndarray  # (B, 4)
    species: int
    bits: int
    sizes: Sizes
    multiples: np.ndarray
    weight: np.ndarray  # (n,) each species adds its part


class _Memory(NamedTuple):
    """For one member at a time."""

    slots: np.ndarray
    cell: np.ndarray  # (parts, ROW) each sampled particle's cell
    sums: np.ndarray  # (cells of all levels, 4) of the residual, and the count; zero between uses
    fit: np.ndarray  # (1,)


@cache
def _work_record(real: np.dtype) -> np.dtype:
    vectors = [
        (name, real, (3, ROW))
        for name in ("after", "before", "u", "u_after", "along", "aside", "point", "step")
    ]
    scalars = [(name, real, ROW) for name in ("sin", "cos", "theta", "phase", "total")]
    return np.dtype([*vectors, *scalars, *potential.work_fields(real)], align=True)


def refined_weights(problem: Problem, state: Adjoint, record: Record) -> Tensor:
    gas, v, counts = problem.gas, state.v.numpy(), record.counts.numpy()
    sampled = sample_counts(gas, counts, SIZES).max((0, 1)).tolist()
    by_member = counts.sum(2)
    job = _Job(
        v=v,
        gamma=state.gamma.numpy(),
        order=NO_ORDER if problem.order is None else problem.order.numpy(),
        clock=record.clock,
        counts=np.ascontiguousarray(counts),
        begins=by_member.cumsum() - by_member,
        pairs=record.pairs.numpy(),
        u=record.before.numpy(),
        shifts=refined.shifts(problem, record.clock),
        species=0,
        bits=0,
        sizes=SIZES,
        multiples=multiples(v.dtype),
        weight=np.zeros(len(record.pairs), v.dtype),
    )
    for species in np.unique(gas.channels[counts[0].any(0)]).tolist():
        bits = bits_for(refined.CELLS_PER_PARTICLE * sampled[species])
        _run(problem, job._replace(species=species, bits=bits), sampled[species])
    return torch.from_numpy(job.weight)


def _run(problem: Problem, job: _Job, sampled: int) -> None:
    """Threads share a single member, or else take whole members."""
    real, parts, members = job.v.dtype, -(-sampled // BLOCK), len(problem.gas.keys)
    spare, taken = problem.memo.setdefault(("cells", job.bits), []), []

    def memory() -> _Memory:
        try:  # Fresh pages would cost more than the sums do.
            sums = spare.pop()
        except IndexError:
            sums = np.zeros((cells.first_of(job.bits, LEVELS), 4), real)
        taken.append(sums)
        slots = scratch(potential.slot_record(real), parts)
        fit = scratch(potential.fit_record(real))
        return _Memory(slots, np.empty((parts, ROW), np.uint32), sums, fit)

    common = memory() if members == 1 else None
    share(
        sampled * members,
        lambda counters: _weigh(
            counters, scratch(_work_record(real)), common or memory(), problem.gas, job
        ),
    )
    spare += taken


@entry
def _weigh(counters: np.ndarray, works: np.ndarray, memory: _Memory, gas: Gas, job: _Job) -> None:
    v, shifts, species, bits = job.v, job.shifts, job.species, job.bits
    slots, index, sums, fits = memory
    work, fit, parts, members = works[0], fits[0], len(slots), len(gas.keys)
    tasks_per_member = (_CLEAR + 1) * _SHARES
    tasks_per_ticket = 1 if members == 1 else tasks_per_member
    while True:
        ticket = fetch_add(counters, TICKETS, tasks_per_ticket)
        if ticket >= members * tasks_per_member:
            return
        if members == 1:
            wait_for(counters, ticket - ticket % _SHARES)
        member = ticket // tasks_per_member
        size = gas.sizes[member, species]
        centre, inverse_unit = like(v, get(gas.centre, member)), like(v, 1 / gas.unit[member])
        shift = shifts[member, 0], shifts[member, 1], shifts[member, 2]
        for task in range(ticket, ticket + tasks_per_ticket):
            stage_number, own = task // _SHARES % (_CLEAR + 1), task % _SHARES
            mine = range(parts * own // _SHARES, parts * (own + 1) // _SHARES)
            if stage_number == _GATHER:
                for part in mine:
                    count, _ = potential.choose_sample(
                        work.index, part, parts, gas, job, np.int64(0), member, species
                    )
                    slot = slots[part]
                    potential.gather_sample(work, slot, count, v, job.gamma, centre, inverse_unit)
            elif stage_number == _LOCATE:
                corner, density = cells.grid_around(potential.frame(slots), shift, bits)
                for part in mine:
                    slot = slots[part]
                    put_all(slot.grid, 0, (*corner, density))
                    cells.locate(slot.v, slot.count, slot.grid, bits, index[part])
            elif stage_number == _COUNT and own == 0:
                cells.count_coarse(slots, index, sums, bits)
            elif stage_number == _WEIGH:
                for part in mine:
                    cells.weigh_by_volume(slots[part], index[part], sums, bits)
            elif stage_number == _MOMENTS:
                frame = potential.frame(slots)
                for part in mine:
                    potential.sum_moments(work, slots[part], frame)
            elif stage_number == _SOLVE and own == 0:  # in the sample's frame
                frame = potential.frame(slots)
                potential.solve(work, slots, frame, fit, size, job.multiples, (0.0, 0.0, 0.0), 1.0)
            elif stage_number == _RESIDUAL:
                for part in mine:
                    potential.subtract_gradient(work, slots[part], fit)
            elif stage_number == _SUM:
                cells.add_up(slots, index, sums, bits, own)
            elif stage_number == _CLEAR:
                cells.clear(slots, index, sums, bits, own)
            elif stage_number == _ARCS:
                _add_weights(work, memory, gas, job, member, own)
        fetch_add(counters, FINISHED, tasks_per_ticket)


@stage
def _add_weights(work: Any, memory: _Memory, gas: Gas, job: _Job, member: int, own: int) -> None:
    """The species' part of W, for this task's share of each channel's collisions."""
    v, pairs, species, fit = job.v, job.pairs, job.species, memory.fit[0]
    counts, begin = job.counts[0, member], job.begins[0, member]
    centre, inverse_unit = like(v, get(gas.centre, member)), like(v, 1 / gas.unit[member])
    points = POINTS_ON_ARC if gas.sizes[member, species] >= LEAST_PARTICLES else 0
    for channel in range(len(counts)):
        first = begin + counts[channel] * own // _SHARES
        last = begin + counts[channel] * (own + 1) // _SHARES
        begin += counts[channel]
        a, both = like(v, gas.coefficients[member, channel, SHARE]), get_pair(gas.channels, channel)
        while first < last and (both[0] == species or both[1] == species):
            count = min(BLOCK, last - first)
            _load_arcs(work, v, pairs, job.u, first, count, inverse_unit, job.shifts[member, 3])
            for side in range(2):
                if both[side] != species:
                    continue
                arm = -a if side else like(v, 1) - a
                _load_side(work, v, pairs, first, count, side, arm, centre, inverse_unit, fit)
                for point in range(points):
                    _place_on_arcs(work, count, arm, point)
                    cells.locate(work.point, count, memory.slots[0].grid, job.bits, work.index)
                    cells.add_work(work, count, memory.sums, job.bits)
                for k in range(count):
                    job.weight[first + k] += work.total[k]
            first += count


@stage
def _load_arcs(
    work: Any,
    v: np.ndarray,
    pairs: np.ndarray,
    u: np.ndarray,
    first: int,
    count: int,
    inverse_unit: Scalar,
    shift: float,
) -> None:
    for k in range(count):
        i, j = get_pair(pairs, first + k)
        write(work.u, k, times(inverse_unit, get(u, first + k)))
        write(work.u_after, k, times(inverse_unit, minus(get(v, i), get(v, j))))
        phase = shift + (i * 40503 & 0xFFFF) / 65536
        work.phase[k] = phase - (phase >= 1)
    for k in range(count):
        along, aside, work.sin[k], work.cos[k] = arc_plane(read(work.u, k), read(work.u_after, k))
        write(work.along, k, along)
        write(work.aside, k, aside)
    for k in range(count):
        work.theta[k] = np.arctan2(work.sin[k], work.cos[k])


@stage
def _load_side(
    work: Any,
    v: np.ndarray,
    pairs: np.ndarray,
    first: int,
    count: int,
    side: int,
    arm: Scalar,
    centre: Any,
    inverse_unit: Scalar,
    fit: Any,
) -> None:
    """Where one side's arcs begin, and the quartic's change along them."""
    for k in range(count):
        write(work.after, k, get(v, get_pair(pairs, first + k)[side]))
    coefficients, middle, scale = potential.numbers_of(fit)
    for k in range(count):
        after = times(inverse_unit, minus(read(work.after, k), centre))
        before = plus(after, times(arm, minus(read(work.u, k), read(work.u_after, k))))
        write(work.before, k, before)
        work.total[k] = scale * (
            potential_at(coefficients, middle, scale, after)
            - potential_at(coefficients, middle, scale, before)
        )


@stage
def _place_on_arcs(work: Any, count: int, arm: Scalar, point: int) -> None:
    for k in range(count):
        width = work.theta[k] * like(arm, 1 / POINTS_ON_ARC)
        change, tangent = arc_point(
            read(work.along, k), read(work.aside, k), (like(arm, point) + work.phase[k]) * width
        )
        write(work.point, k, plus(read(work.before, k), times(arm, change)))
        write(work.step, k, times(arm * width, tangent))
