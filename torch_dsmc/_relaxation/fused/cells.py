"""The nested cells of `potential.cells`, for a sample that is held in slots.

`sums` holds all levels, the finest first. A row is a cell's residual and its count.
"""

from typing import Any

import numpy as np

from ..._compile.intrinsics import get_four, like, prefetch, put, put_two, read
from ..._compile.jit import share_rules, stage, summing_stage
from ..._physics.collision import dot, minus, plus, times
from ..potential.cells import HALF_WIDTH, LEVELS, VOLUME_LEVEL, spread_bits

_AHEAD = 16  # particles, whose cells are asked for


def first_of(bits: int, level: int) -> int:
    """The row at which a level begins."""
    return ((8 << 3 * bits) - (8 << 3 * bits >> 3 * level)) // 7


share_rules(first_of, spread_bits)


@stage
def grid_around(frame: tuple[Any, ...], shift: Any, bits: int) -> tuple[Any, float]:
    """The grid's corner, and its cells per unit of length."""
    side = float(1 << bits)
    width, margin = 2 * HALF_WIDTH * frame[2] / side, side / 2 - 0.5
    return minus(frame[1], times(width, plus(shift, (margin, margin, margin)))), 1 / width


@stage
def locate(points: np.ndarray, count: int, grid: np.ndarray, bits: int, index: np.ndarray) -> None:
    corner, density = like(points, (grid[0], grid[1], grid[2])), like(points, grid[3])
    low, high = like(points, (0, (1 << bits) - 1))
    for k in range(count):
        x, y, z = times(density, minus(read(points, k), corner))
        x = spread_bits(np.int32(min(x, high) if x > low else low))
        y = spread_bits(np.int32(min(y, high) if y > low else low))
        z = spread_bits(np.int32(min(z, high) if z > low else low))
        index[k] = x | y << 1 | z << 2


@stage
def count_coarse(slots: np.ndarray, index: np.ndarray, sums: np.ndarray, bits: int) -> None:
    first = first_of(bits, VOLUME_LEVEL)
    for part in range(len(slots)):
        for k in range(slots[part].count):
            sums[np.uint64(first + (index[part, k] >> 3 * VOLUME_LEVEL)), 3] += 1


@summing_stage
def weigh_by_volume(slot: Any, index: np.ndarray, sums: np.ndarray, bits: int) -> None:
    """Give each particle its share of a coarse cell, and total the slot with those weights."""
    first, volumes, slot.weighted = first_of(bits, VOLUME_LEVEL), slot.weights, slot.count
    for k in range(slot.count):
        volumes[k] = get_four(sums, first + (index[k] >> 3 * VOLUME_LEVEL))[3]
    v_total = gamma_total = rest = (0.0, 0.0, 0.0)
    for k in range(slot.count):
        volumes[k] = like(volumes, 1) / volumes[k]
        weight = like(0.0, volumes[k])
        point, value = like(0.0, read(slot.v, k)), like(0.0, read(slot.gamma, k))
        v_total = plus(v_total, times(weight, point))
        gamma_total = plus(gamma_total, times(weight, value))
        rest = plus(rest, times(weight, (dot(point, point), 1.0, dot(point, value))))
    put(slot.totals, 0, v_total)
    put(slot.totals, 1, gamma_total)
    put(slot.totals, 2, rest)


@stage
def add_up(slots: np.ndarray, index: np.ndarray, sums: np.ndarray, bits: int, level: int) -> None:
    """Add the slots' gamma to the cells of a level. One level has its counts already."""
    first, one = first_of(bits, level), like(sums, level != VOLUME_LEVEL)
    for part in range(len(slots)):
        cells, values, count = index[part], slots[part].gamma, slots[part].count
        for k in range(count):
            x, y, z = read(values, k)
            row = first + (cells[k] >> 3 * level)
            old = get_four(sums, row)
            put_two(sums, 4 * row, (old[0] + x, old[1] + y))
            put_two(sums, 4 * row + 2, (old[2] + z, old[3] + one))


@stage
def clear(slots: np.ndarray, index: np.ndarray, sums: np.ndarray, bits: int, level: int) -> None:
    first, last = first_of(bits, level), first_of(bits, level + 1)
    if last - first < 4 * index.size:
        for row in range(np.uint64(first), np.uint64(last)):
            for column in range(4):
                sums[row, column] = 0
        return
    for part in range(len(slots)):
        for k in range(slots[part].count):
            for column in range(4):
                sums[np.uint64(first + (index[part, k] >> 3 * level)), column] = 0


@stage
def add_work(work: Any, count: int, sums: np.ndarray, bits: int) -> None:
    """Add `Cells.local_mean` in the cells `work.index`, times `work.step`, to `work.total`."""
    for k in range(count):
        prefetch(sums[0], 4 * work.index[np.uint64(min(k + _AHEAD, count - 1))])
        cell, first, size = np.int64(work.index[k]), 0, 1 << 3 * bits
        level, one = 0, like(sums, 1)
        while level < LEVELS - 1 and get_four(sums, first + cell)[3] == 0:
            cell, first, size, level = cell >> 3, first + size, size >> 3, level + 1
        x, y, z, number = get_four(sums, first + cell)
        mean = dot((x, y, z), read(work.step, k)) / max(number, one)
        if level < LEVELS - 1:
            x, y, z, number = get_four(sums, first + size + (cell >> 3))
            mean += (mean - dot((x, y, z), read(work.step, k)) / number) * like(sums, 1 / 3)
        work.total[k] += mean
