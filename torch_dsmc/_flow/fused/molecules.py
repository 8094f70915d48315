"""The draws of `_physics.molecules` for one molecule at a time, in float64."""

from typing import Any

import numpy as np

from ..._compile.jit import inline, stage
from ..._physics.draws import exponential, half_of
from ..._physics.exchange import kept_from_pair, kept_from_single, level_weight
from ..._physics.molecules import LOG_LEAST_POOL, POOLS, POOLS_PER_E_FOLD, VIBRATION, Molecules
from ..._support.random import word
from .space import uniform


@stage
def thermalise(
    gas: Molecules, species: int, thermal: Any, rows: np.ndarray, particle: Any, key: Any
) -> None:
    """`thermal` is the kT of rotation and of vibration."""
    for mode in range(2):
        freedom, own, energy = gas.freedom[species, mode], word(key, np.int64(mode)), 0.0
        if freedom % 2:
            energy = exponential(uniform(0.0, own, 0)) * half_of(uniform(0.0, own, 1))
        for pair in range(freedom // 2):
            energy += exponential(uniform(0.0, own, 2 + pair))
        rows[3 + mode, particle] = energy * thermal[mode]
    for ladder in range(gas.quanta.shape[1]):
        quantum = gas.quanta[species, ladder]
        if quantum:
            continuous = exponential(uniform(0.0, key, 2 + ladder)) * thermal[VIBRATION]
            rows[4 + ladder, particle] = np.floor(continuous / quantum) * quantum
        elif ladder:
            rows[4 + ladder, particle] = 0


@inline
def _probability(gas: Molecules, species: int, mode: int, pool: float) -> float:
    place = (np.log(max(pool, 1e-300)) - LOG_LEAST_POOL) * POOLS_PER_E_FOLD
    place = min(max(place, 0.0), POOLS - 1.5)
    node = np.uint64(place)
    below = gas.probability[species, mode, node]
    return below + (place - node) * (gas.probability[species, mode, node + np.uint64(1)] - below)


@stage
def offer(
    gas: Molecules,
    species: int,
    mode: int,
    rows: np.ndarray,
    particle: Any,
    translation: float,
    order: float,
    chance: float,
    key: Any,
) -> float:
    """Exchange if `chance` is below the mode's probability. Returns the translational energy."""
    freedom, pool = gas.freedom[species, mode], translation
    for row in range(3 + mode, 4 + mode * gas.quanta.shape[1]):
        pool += rows[row, particle]
    if chance > gas.bounds[species, mode, 0] and chance > _probability(gas, species, mode, pool):
        return translation
    if freedom:
        kept = 1.0
        if freedom % 2:
            kept = kept_from_single(
                order + freedom // 2, uniform(0.0, key, 0), uniform(0.0, key, 1)
            )
        for pair in range(freedom // 2):
            kept *= kept_from_pair(order + pair, uniform(0.0, key, 2 + pair))
        rows[3 + mode, particle] = pool * (1 - kept)
        return max(pool - rows[3 + mode, particle], 0.0)
    number = 0
    for ladder in range(gas.quanta.shape[1]):
        quantum, pool = gas.quanta[species, ladder], translation + rows[4 + ladder, particle]
        if not quantum:
            break
        room, level = pool / quantum, 0.0
        while room > 1:  # by rejection
            level = np.floor((1 - uniform(0.0, key, number)) * np.ceil(room))
            number += 2
            if not level or uniform(0.0, key, number - 1) <= level_weight(level, room, order):
                break
        rows[4 + ladder, particle] = level * quantum
        translation = max(pool - rows[4 + ladder, particle], 0.0)
    return translation
