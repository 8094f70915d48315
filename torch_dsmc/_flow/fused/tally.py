"""Add up the terms of `run.tallies`, or pay particles their prices."""

from typing import Any

import numpy as np

from ..._compile.intrinsics import get, getter, like, prefetch, put, put_all
from ..._compile.jit import inline, stage, summing_stage
from ..._physics.collision import minus, plus, times
from ..events.each import velocity
from ..events.log import EARNED, ELEMENT, ENTERED, HIT_STATES, KIND, LEFT, SLOT, SPECIES, Log
from ..events.rounds import CACHED_PARTICLES
from ..run.layout import MODES, Layout
from ..run.problem import Sums
from ..run.tallies import (
    ARRIVALS,
    ATOM_TERMS,
    COUNT,
    FACE_TERMS,
    INTERNAL,
    MOLECULE_TERMS,
    add_terms,
    atom_terms,
    crowd_terms,
    earning,
    face_terms,
    molecule_terms,
    net_terms,
)
from .space import AHEAD, Space, present

_get_atom_terms, _get_molecule_terms = getter(ATOM_TERMS - 1), getter(MOLECULE_TERMS - ATOM_TERMS)
_get_face_terms = getter(FACE_TERMS - 2)


@inline
def _ask_ahead(rows: np.ndarray, order: np.ndarray, begin: Any, end: Any) -> None:
    for k in range(begin, end if len(order) > CACHED_PARTICLES else begin):
        for row in range(3):
            prefetch(rows[row], order[k + np.uint32(AHEAD)])


@inline
def _of_molecule(rows: np.ndarray, particle: Any, origin: Any, layout: Layout) -> Any:
    vibration = np.float64(0)
    for row in range(layout.vibrational_energy, layout.state):
        vibration += rows[row, particle]
    c = minus(like(vibration, velocity(rows, particle)), origin)
    return molecule_terms(c, np.float64(rows[MODES, particle]), vibration)


@summing_stage
def _tally_key(space: Space, key: int, origin: Any, layout: Layout, sums: np.ndarray) -> Any:
    """Returns the number of particles, and the sum of their velocities."""
    rows, order, width = present(space)[0], space.order, sums.shape[1]
    begin, end = space.starts[np.uint64(key)], space.starts[np.uint64(key + 1)]
    sums[np.uint64(key), COUNT] += end - begin
    totals = earlier = _get_atom_terms(sums, key * width + 1)
    _ask_ahead(rows, order, begin, end)
    for k in range(begin, end):
        c = minus(like(sums, velocity(rows, order[k])), origin)
        totals = add_terms(totals, atom_terms(c))
    put_all(sums, key * width + 1, totals)
    if layout.state > MODES:
        more = _get_molecule_terms(sums, key * width + INTERNAL)
        for k in range(begin, end):
            more = add_terms(more, _of_molecule(rows, order[k], origin, layout))
        put_all(sums, key * width + INTERNAL, more)
    return np.float64(end - begin), minus(totals[:3], earlier[:3])


@inline
def _tally_crowd(crowds: np.ndarray, row: int, count: float, mass: float, momentum: Any) -> None:
    put(crowds, row, add_terms(get(crowds, row), crowd_terms(count, mass, momentum)))


@stage
def tally_cells(
    space: Space,
    first: int,
    last: int,
    centre: np.ndarray,
    masses: np.ndarray,
    layout: Layout,
    sums: Sums,
) -> None:
    origin, species = get(centre, 0), len(masses)
    for cell in range(first, last):
        row, count, mass, momentum = cell * (species + (species > 1)), 0.0, 0.0, (0.0, 0.0, 0.0)
        for kind in range(species):
            own, velocities = _tally_key(space, cell * species + kind, origin, layout, sums.cells)
            share = masses[kind] / masses[0]
            _tally_crowd(sums.crowds, row + kind, own, share * own, times(share, velocities))
            count, mass = count + own, mass + share * own
            momentum = plus(momentum, times(share, velocities))
        if species > 1:
            _tally_crowd(sums.crowds, row + species, count, mass, momentum)


@stage
def earn_in_cells(
    space: Space, first: int, last: int, centre: np.ndarray, layout: Layout, prices: np.ndarray
) -> None:
    """For the particles with keys from `first` to `last`."""
    rows, order, starts = present(space)[0], space.order, space.starts
    origin, width, earned = get(centre, 0), prices.shape[1], rows[layout.earned]
    for key in range(first, last):
        begin, end = starts[np.uint64(key)], starts[np.uint64(key + 1)]
        base, own = prices[np.uint64(key), COUNT], _get_atom_terms(prices, key * width + 1)
        _ask_ahead(rows, order, begin, end)
        for k in range(begin, end):
            c = minus(like(prices, velocity(rows, order[k])), origin)
            earned[order[k]] += base + earning(own, atom_terms(c))
        if layout.state > MODES:
            more = _get_molecule_terms(prices, key * width + INTERNAL)
            for k in range(begin, end):
                earned[order[k]] += earning(more, _of_molecule(rows, order[k], origin, layout))


@inline
def _of_hit(values: np.ndarray, first: int, layout: Layout) -> Any:
    """`face_terms` of the state that begins at that one of an event's values."""
    internal = 0.0
    for column in range(first + MODES, first + layout.state):
        internal += values[column]
    v = like(0.0, (values[first], values[first + 1], values[first + 2]))
    x, axes = HIT_STATES + layout.state + layout.position, layout.earned - layout.position
    y, z = values[x + 1] if axes > 1 else 0.0, values[x + 2] if axes > 2 else 0.0
    return face_terms(v, internal, (np.float64(values[x]), y, z))


@stage
def tally_hits(
    draft: Log,
    first: int,
    last: int,
    species: int,
    layout: Layout,
    sums: np.ndarray,
    prices: np.ndarray,
    earned: np.ndarray,
) -> None:
    """Either may be without rows. With prices, the log gets what was earned up to the arrival."""
    for event in range(np.uint64(first), np.uint64(last)):
        tags, values = draft.tags[event], draft.values[event]
        row = np.int64(tags[ELEMENT] * species + tags[SPECIES])
        arrives, departs = np.float64(tags[KIND] != ENTERED), np.float64(tags[KIND] != LEFT)
        before = _of_hit(values, np.int64(HIT_STATES), layout)
        after = _of_hit(values, HIT_STATES + layout.state, layout)
        if len(sums):
            sums[row, COUNT] += arrives - departs
            sums[row, ARRIVALS] += arrives
            place, net = row * FACE_TERMS + 1, net_terms(arrives, before, departs, after)
            put_all(sums, place, add_terms(_get_face_terms(sums, place), net))
        if len(prices):
            base, own = prices[row, COUNT], _get_face_terms(prices, row * FACE_TERMS + 1)
            earned[tags[SLOT]] += arrives * (base + prices[row, ARRIVALS] + earning(own, before))
            values[EARNED] = earned[tags[SLOT]]
            earned[tags[SLOT]] -= departs * (base + earning(own, after))
