"""List the particles of each cell."""

from typing import Any

import numpy as np

from ..._compile.intrinsics import BLOCK, float_bits, getter, like
from ..._compile.jit import inline, stage
from ..._physics.collision import dot, minus, plus, times
from ..events.each import velocity
from ..events.rounds import CENTRE_SAMPLES
from ..geometry.mesh import Mesh, place_along
from ..run.layout import IDENTITY, NUMBER, OF_SPECIES, Layout
from .space import BUFFER, OF_PARTS, PARTICLES, Listing, Space, count_up_to, present, stretch_of

# On many virtual machines, a load waits until the addresses of all earlier stores are known. So
# loops that scatter first load what eight particles need.
_get_eight = getter(8)


@inline
def _rank(ranks: np.ndarray, k: int, counts: np.ndarray, key: Any) -> None:
    rank = counts[key]
    ranks[np.uint64(k)], counts[key] = rank, rank + np.uint32(1)


@stage
def count_keys(
    work: Any, space: Space, listing: Listing, part: int, mesh: Mesh, layout: Layout, species: int
) -> None:
    """Also finds how far velocities reach from the mean of a few."""
    (rows, labels), counts, total = present(space), listing.counts[part], space.status[PARTICLES]
    centre, share = like(rows, (0, 0, 0)), like(rows, 1 / CENTRE_SAMPLES)
    for k in range(CENTRE_SAMPLES if total else 0):
        centre = plus(centre, times(share, velocity(rows, total * k // CENTRE_SAMPLES)))
    counts[:] = 0
    first, last = stretch_of(space, part)
    work.reach[: last - first] = 0
    for begin in range(first, last, 4 * BLOCK):
        end = min(begin + 4 * BLOCK, last)
        keys, ranks = listing.keys[begin:end], listing.ranks[begin:end]
        vx, vy, vz = rows[0, begin:end], rows[1, begin:end], rows[2, begin:end]
        for k in range(len(keys)):
            offset = minus((vx[k], vy[k], vz[k]), centre)
            square = dot(offset, offset)
            work.reach[k], keys[k] = square if square > work.reach[k] else work.reach[k], 0
        for axis in range(mesh.axes):
            x, count = rows[layout.position + axis, begin:end], np.int32(mesh.cells[axis])
            density, top = like(rows, count / mesh.size[axis]), like(rows, count - 1)
            for k in range(len(keys)):
                keys[k] = np.int32(keys[k]) * count + np.int32(place_along(x[k], density, top))
        if species > 1:
            own = labels[OF_SPECIES, begin:end]
            for k in range(len(keys)):
                keys[k] = np.int32(keys[k]) * np.int32(species) + own[k]
        for eight in range(0, len(keys) & -8, 8):
            for k, key in enumerate(_get_eight(keys, eight)):
                _rank(ranks, eight + k, counts, key)
        for k in range(len(keys) & -8, len(keys)):
            _rank(ranks, k, counts, keys[k])
    reach = np.uint64(0)
    for k in range(min(last - first, 4 * BLOCK)):
        reach = max(reach, float_bits(np.float64(work.reach[k])))
    space.bounds[OF_PARTS * (1 + part)] = np.uint64(reach).view(np.float64)


@stage
def find_starts(starts: np.ndarray, listing: Listing) -> None:
    place = np.uint32(0)
    for key in range(len(starts) - 1):
        starts[key] = place
        for part in range(len(listing.counts)):
            listing.places[part, key] = place
            place = np.uint32(place + listing.counts[part, key])
    starts[len(starts) - 1] = place


@stage
def list_particles(space: Space, listing: Listing, part: int) -> None:
    (first, last), places, order = stretch_of(space, part), listing.places[part], space.order
    keys, ranks = listing.keys[first:last], listing.ranks[first:last]
    for k in range(len(keys)):
        ranks[k] += places[keys[k]]
    for eight in range(0, len(keys) & -8, 8):
        for k, place in enumerate(_get_eight(ranks, eight)):
            order[place] = first + eight + k
    for k in range(len(keys) & -8, len(keys)):
        order[ranks[k]] = first + k


@stage
def sort_particles(space: Space, part: int, layout: Layout, species: int, recording: bool) -> None:
    """Copy them from the other buffer in their listed order, so that a cell's lie together."""
    (first, last), now = stretch_of(space, part), space.status[BUFFER]
    for begin in range(first, last, 4 * BLOCK):
        end = min(begin + 4 * BLOCK, last)
        order = space.order[begin:end]
        for row in range(layout.earned + recording):
            source, target = space.rows[1 - now, row], space.rows[now, row, begin:end]
            for k in range(len(order)):
                target[k] = source[order[k]]
        for row in range(OF_SPECIES if species > 1 else IDENTITY, NUMBER + recording):
            labels, moved = space.labels[1 - now, row], space.labels[now, row, begin:end]
            for k in range(len(order)):
                moved[k] = labels[order[k]]
        for k in range(len(order)):
            order[k] = begin + k


@stage
def first_cell(space: Space, part: int, species: int) -> int:
    """Parts get about equally many particles."""
    parts = len(space.progress)
    if part == parts:
        return (len(space.starts) - 1) // species
    return count_up_to(space.starts[::species], space.status[PARTICLES] * part // parts - 1)


@inline
def population(space: Space, cell: int, species: int) -> tuple[Any, Any]:
    """Where a cell begins in the order, and its number of particles."""
    begin = np.int64(space.starts[np.uint64(cell * species)])
    return begin, np.int64(space.starts[np.uint64((cell + 1) * species)]) - begin
