"""List the particles of each cell, and tally them."""

from typing import Any

import numpy as np

from ..._compile.intrinsics import BLOCK, float_bits, get, getter, like, prefetch, put, put_all
from ..._compile.jit import inline, stage
from ..._physics.collision import dot, minus, plus, times
from ..run import tallies
from ..run.problem import Sums
from ..run.tallies import ATOM_TERMS, INTERNAL, add_terms, atom_terms, crowd_terms, earning
from .space import AHEAD, BUFFER, CACHED_PARTICLES, KINDS, NUMBERS, PARTICLES, Space, velocity

_get_atom_terms, _get_molecule_terms = getter(ATOM_TERMS - 1), getter(5)

# On many virtual machines, a load waits until the addresses of all earlier stores are known. So
# loops that scatter first load what eight particles need.
_get_eight = getter(8)


@inline
def stretch_of(space: Space, part: int) -> tuple[int, int]:
    count, parts = space.status[PARTICLES], len(space.progress)
    return count * part // parts, count * (part + 1) // parts


@inline
def _rank(ranks: np.ndarray, k: int, counts: np.ndarray, key: Any) -> None:
    rank = counts[key]
    ranks[np.uint64(k)], counts[key] = rank, rank + np.uint32(1)


@stage
def count_keys(
    space: Space, part: int, size: np.ndarray, cells: np.ndarray, species: int, first_axis: int
) -> None:
    """Also finds how far velocities reach from the mean of a few."""
    rows, counts = space.rows[space.status[BUFFER]], space.counts[part]
    kinds, total = space.labels[space.status[BUFFER], KINDS], space.status[PARTICLES]
    centre = like(rows, (0, 0, 0))
    for k in range(64 if total else 0):
        centre = plus(centre, times(like(rows, 1 / 64), velocity(rows, total * k // 64)))
    counts[:] = 0
    first, last = stretch_of(space, part)
    reach = np.uint64(0)
    for begin in range(first, last, 4 * BLOCK):
        end = min(begin + 4 * BLOCK, last)
        keys, ranks = space.keys[begin:end], space.ranks[begin:end]
        vx, vy, vz = rows[0, begin:end], rows[1, begin:end], rows[2, begin:end]
        for k in range(len(keys)):
            offset = minus((vx[k], vy[k], vz[k]), centre)
            reach = max(reach, float_bits(np.float64(dot(offset, offset))))
            keys[k] = 0
        for axis in range(len(cells)):
            x, count = rows[first_axis + axis, begin:end], np.int32(cells[axis])
            density, top = like(rows, cells[axis] / size[axis]), like(rows, cells[axis] - 1)
            for k in range(len(keys)):
                keys[k] = np.int32(keys[k]) * count + np.int32(min(x[k] * density, top))
        if species > 1:
            own = kinds[begin:end]
            for k in range(len(keys)):
                keys[k] = np.int32(keys[k]) * np.int32(species) + own[k]
        for eight in range(0, len(keys) & -8, 8):
            for k, key in enumerate(_get_eight(keys, eight)):
                _rank(ranks, eight + k, counts, key)
        for k in range(len(keys) & -8, len(keys)):
            _rank(ranks, k, counts, keys[k])
    space.reach[part, 0] = np.uint64(reach).view(np.float64)


@stage
def find_starts(space: Space) -> Any:
    """Returns the most particles that share a key."""
    counts, starts, place, most = space.counts, space.starts, np.uint32(0), np.uint32(0)
    for key in range(len(starts) - 1):
        starts[key] = place
        for part in range(len(counts)):
            counts[part, key], place = place, np.uint32(place + counts[part, key])
        most = max(most, np.uint32(place - starts[key]))
    starts[len(starts) - 1] = place
    return np.int64(most)


@stage
def list_particles(space: Space, part: int) -> None:
    first, last = stretch_of(space, part)
    keys, ranks = space.keys[first:last], space.ranks[first:last]
    places, order = space.counts[part], space.order
    for k in range(len(keys)):
        ranks[k] += places[keys[k]]
    for eight in range(0, len(keys) & -8, 8):
        for k, place in enumerate(_get_eight(ranks, eight)):
            order[place] = first + eight + k
    for k in range(len(keys) & -8, len(keys)):
        order[ranks[k]] = first + k


@stage
def sort_particles(space: Space, part: int, species: int, recording: bool) -> None:
    """Copy them from the other buffer in their listed order, so that a cell's lie together."""
    first, last = stretch_of(space, part)
    now = space.status[BUFFER]
    for begin in range(first, last, 4 * BLOCK):
        end = min(begin + 4 * BLOCK, last)
        order = space.order[begin:end]
        for row in range(space.rows.shape[1] - (not recording)):
            source, target = space.rows[1 - now, row], space.rows[now, row, begin:end]
            for k in range(len(order)):
                target[k] = source[order[k]]
        for row in range(KINDS + (species == 1), NUMBERS + recording):
            labels, moved = space.labels[1 - now, row], space.labels[now, row, begin:end]
            for k in range(len(order)):
                moved[k] = labels[order[k]]
        for k in range(len(order)):
            order[k] = begin + k


@stage
def regroup(space: Space, part: int, first: int, last: int, species: int) -> None:
    """List these cells by species again, after the pairing has shuffled them."""
    kinds, order, starts = space.labels[space.status[BUFFER], KINDS], space.order, space.starts
    places, spare = space.counts[part], space.keys
    for cell in range(first, last):
        key = np.uint64(cell * species)
        begin, end = starts[key], starts[key + np.uint64(species)]
        for each in range(key, key + np.uint64(species)):
            places[each] = starts[each]
        for k in range(begin, end):
            own = key + np.uint64(kinds[order[k]])
            spare[places[own]] = order[k]
            places[own] += np.uint32(1)
        for k in range(begin, end):
            order[k] = spare[k]


@inline
def _ask_ahead(rows: np.ndarray, order: np.ndarray, place: Any) -> None:
    if len(order) > CACHED_PARTICLES:
        for row in range(3):
            prefetch(rows[row], order[place + np.uint32(AHEAD)])


@inline
def _modes(rows: np.ndarray, particle: Any, internal: int) -> tuple[Any, Any]:
    vibration = np.float64(0)
    for row in range(4, 3 + internal):
        vibration += rows[row, particle]
    return np.float64(rows[3, particle]), vibration


@inline
def _tally_key(space: Space, key: int, origin: Any, internal: int, sums: np.ndarray) -> Any:
    """Returns the number of particles, and the sum of their velocities."""
    rows, order, width = space.rows[space.status[BUFFER]], space.order, sums.shape[1]
    begin, end = space.starts[np.uint64(key)], space.starts[np.uint64(key + 1)]
    sums[np.uint64(key), 0] += end - begin
    totals = earlier = _get_atom_terms(sums, key * width + 1)
    for k in range(begin, end):
        _ask_ahead(rows, order, k)
        c = minus(like(sums, velocity(rows, order[k])), origin)
        totals = add_terms(totals, atom_terms(c))
    put_all(sums, key * width + 1, totals)
    if internal:
        more = _get_molecule_terms(sums, key * width + INTERNAL)
        for k in range(begin, end):
            c = minus(like(sums, velocity(rows, order[k])), origin)
            more = add_terms(more, tallies.molecule_terms(c, *_modes(rows, order[k], internal)))
        put_all(sums, key * width + INTERNAL, more)
    return np.float64(end - begin), minus(totals[:3], earlier[:3])


@inline
def _tally_crowd(crowds: np.ndarray, row: int, count: float, mass: float, momentum: Any) -> None:
    put(crowds, row, add_terms(get(crowds, row), crowd_terms(count, mass, momentum)))


@stage
def tally(
    space: Space,
    first: int,
    last: int,
    centre: np.ndarray,
    masses: np.ndarray,
    internal: int,
    sums: Sums,
) -> None:
    """Add the terms of the particles in these cells."""
    origin, species = get(centre, 0), len(masses)
    for cell in range(first, last):
        row, count, mass, momentum = cell * (species + (species > 1)), 0.0, 0.0, (0.0, 0.0, 0.0)
        for kind in range(species):
            own, velocities = _tally_key(space, cell * species + kind, origin, internal, sums.cells)
            share = masses[kind] / masses[0]
            _tally_crowd(sums.crowds, row + kind, own, share * own, times(share, velocities))
            count, mass = count + own, mass + share * own
            momentum = plus(momentum, times(share, velocities))
        if species > 1:
            _tally_crowd(sums.crowds, row + species, count, mass, momentum)


@stage
def earn(
    space: Space, first: int, last: int, centre: np.ndarray, internal: int, prices: np.ndarray
) -> None:
    """The adjoint of `tally`."""
    rows, order, starts = space.rows[space.status[BUFFER]], space.order, space.starts
    origin, width, earned = get(centre, 0), prices.shape[1], rows[len(rows) - 1]
    for key in range(first, last):
        begin, end = starts[np.uint64(key)], starts[np.uint64(key + 1)]
        base, own = prices[np.uint64(key), 0], _get_atom_terms(prices, key * width + 1)
        for k in range(begin, end):
            _ask_ahead(rows, order, k)
            c = minus(like(prices, velocity(rows, order[k])), origin)
            earned[order[k]] += base + earning(own, atom_terms(c))
        if internal:
            more = _get_molecule_terms(prices, key * width + INTERNAL)
            for k in range(begin, end):
                c = minus(like(prices, velocity(rows, order[k])), origin)
                terms = tallies.molecule_terms(c, *_modes(rows, order[k], internal))
                earned[order[k]] += earning(more, terms)
