"""A molecule's internal energy: drawn in equilibrium, or exchanged in a collision.

Energies are in J. A smooth vibration uses the first ladder's row alone.
"""

from typing import Any

from ..._physics.collision import AT_REST, Scalar
from ..._physics.draws import exponential, half_of
from ..._physics.exchange import (
    kept_from_pair,
    kept_from_single,
    level_weight,
    log_chance_of,
    pool_place,
    stretch_between,
)
from ..._physics.molecules import Molecules
from ..run.layout import MODES
from .each import anywhere, floor, like, maybe, only_where, pick, subkey, uniform, uniforms, whole


def thermalise(
    gas: Molecules,
    rows: Any,
    particle: Any,
    species: Any,
    mode: int,
    anew: Any,
    thermal: Scalar,
    key: Any,
) -> None:
    """Where `anew`, draw a mode's energy in equilibrium at kT = `thermal`."""
    row, freedom, thermal = MODES + mode, gas.freedom[species, mode], like(gas.quanta, thermal)
    if gas.most_freedom[mode]:
        energy = 0 * thermal
        if gas.has_odd_freedom:
            single = exponential(uniform(thermal, key, 0)) * half_of(uniform(thermal, key, 1))
            energy = (freedom & 1) * single
        for pair in range(gas.most_freedom[mode] // 2):
            energy = energy + (2 * pair + 2 <= freedom) * exponential(
                uniform(thermal, key, 2 + pair)
            )
        rows[row, particle] = pick(anew & (freedom > 0), energy * thermal, rows[row, particle])
    for ladder in range(gas.ladders * mode):
        quantum = gas.quanta[species, ladder]
        smooth = exponential(uniform(thermal, key, 2 + gas.most_freedom[mode] + ladder)) * thermal
        energy, old = floor(smooth / quantum) * quantum, rows[row + ladder, particle]
        rows[row + ladder, particle] = pick(anew & (quantum > 0), energy, old)


def exchange(
    gas: Molecules,
    rows: Any,
    pair: tuple[Any, Any],
    kinds: tuple[Any, Any],
    reduced_mass: Scalar,
    square: Scalar,
    order: Scalar,
    key: Any,
    flipped: int,
) -> tuple[Scalar, Scalar, Scalar]:
    """Offer each mode of each of a pair in turn to share the translational energy anew.

    `square` is that of the relative speed. Returns the share by which that speed grows. The rest
    is for the scores, which decide offer number `flipped` the other way: the log chance of the
    levels that were tried, and that offer's chance, negative if it is taken this time.
    """
    start = translation = reduced_mass / 2 * square
    log_chance = flipped_chance = 0 * start
    numbers = uniforms(start, key)
    for offer in range(4):
        particle, species, mode = pair[offer >> 1], kinds[offer >> 1], offer & 1
        is_offered = gas.most_freedom[mode] + gas.ladders * mode > 0
        if is_offered and maybe(numbers[offer] <= gas.bounds[species, mode, 1]):
            pool, chance = translation, gas.bounds[species, mode, 0]
            for row in range(MODES + mode, MODES + 1 + mode * gas.quanta.shape[1]):
                pool = pool + rows[row, particle]
            if maybe(numbers[offer] > chance):
                chance = _probability(gas, species, mode, pool)
            taken = ((numbers[offer] <= chance) ^ (offer == flipped)) & (square > AT_REST)
            if offer == flipped:
                flipped_chance = pick(taken, -chance, chance)
            if gas.most_freedom[mode] and maybe(taken):
                freedom = gas.freedom[species, mode]
                energy = pool * (1 - _kept(gas, mode, freedom, order, key, offer))
                shares = taken & (freedom > 0)
                translation = _share(rows, MODES + mode, particle, shares, energy, translation)
            for ladder in range(gas.ladders * mode if maybe(taken) else 0):
                row, quantum = MODES + mode + ladder, gas.quanta[species, ladder]
                shares, own = taken & (quantum > 0), subkey(key, 4 * ladder + offer)
                room = (translation + rows[row, particle]) / pick(shares, quantum, 1.0)
                level, tried = only_where(shares & (room > 1), _level, room, order, own)
                translation = _share(rows, row, particle, shares, level * quantum, translation)
                log_chance = log_chance + tried
    stretch = 0 * start
    if maybe(translation != start):
        stretch = pick(translation != start, stretch_between(start, translation), stretch)
    return stretch, log_chance, flipped_chance


def _probability(gas: Molecules, species: Any, mode: int, pool: Scalar) -> Scalar:
    place = pool_place(pool)
    node = whole(place)
    below, above = gas.probability[species, mode, node], gas.probability[species, mode, node + 1]
    return below + (place - node) * (above - below)


def _kept(gas: Molecules, mode: int, freedom: Any, order: Scalar, key: Any, offer: int) -> Scalar:
    """The share of the pool that a smooth mode leaves to translation."""
    kept, first = like(order, 1), 8 + offer  # An offer has every fourth number from there on.
    if gas.has_odd_freedom:
        numbers = uniform(order, key, first), uniform(order, key, first + 4)
        kept = pick(freedom & 1 == 1, kept_from_single(order + (freedom >> 1), *numbers), kept)
    for pair in range(gas.most_freedom[mode] // 2):
        factor = kept_from_pair(order + pair, uniform(order, key, first + 4 * (2 + pair)))
        kept = pick(2 * pair + 2 <= freedom, kept * factor, kept)
    return kept


def _level(room: Scalar, order: Scalar, key: Any) -> tuple[Scalar, Scalar]:
    """One below `room`, by rejection; and the log chance of all the verdicts on the way."""
    level = log_chance = 0 * room
    pending, levels = room > 1, floor(room) + 1
    while anywhere(pending):
        numbers = uniform(room, key, 0), uniform(room, key, 1)
        tried = floor((1 - numbers[0]) * levels)
        weight, level = level_weight(tried, room, order), pick(pending, tried, level)
        log_chance = log_chance + pending * log_chance_of(weight, numbers[1])
        pending, key = pending & (numbers[1] > weight), key + 1
    return level, log_chance


def _share(rows: Any, row: int, particle: Any, shares: Any, energy: Scalar, rest: Scalar) -> Scalar:
    """Where it `shares`, give the row that energy out of the `rest`, and return what is left."""
    old = like(rest, rows[row, particle])
    rows[row, particle] = pick(shares, energy, old)
    left = rest + (old - rows[row, particle])  # as it was rounded, so that no energy is lost
    return pick(left > 0, left, 0.0)
