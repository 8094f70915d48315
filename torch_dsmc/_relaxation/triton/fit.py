"""`quartic.fit` for each species of each member, in three launches: frame, moments, solution.

A fourth marks the colliders, if a species is small. Programs leave partial sums in rows of their
own, which the next launch adds in a fixed order.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._support.tensors import upload
from ..potential import quartic, sample
from ..problem import Problem
from ..record import Record
from .constants import constants_of
from .formulas import in_frame, minus, polynomial, quotient, times
from .launch import BLOCK, get, in_precision, kernel, to_device, vector_at

_TERMS, _SLOPES = tl.constexpr(len(quartic.TERMS)), tl.constexpr(len(quartic.SLOPES))
_LEAST_SCALE = tl.constexpr(quartic.LEAST_SCALE)
_LIGHT, _MARKED_BELOW = tl.constexpr(sample.LIGHT), tl.constexpr(sample.MARKED_BELOW)

# Triton's tiles are powers of two. One holds the moments, and one the normal equations.
_SIDE, _SYSTEM = tl.constexpr(32), tl.constexpr(64)

# A fit is a row: the coefficients, then its frame and the part of gamma that is taken out first.
_CENTRE, _MEAN_GAMMA, _SCALE, _SLOPE, _COUNT = map(tl.constexpr, (34, 37, 40, 41, 42))
FIT = tl.constexpr(43)

# Particles that a program takes at once, and the most programs that share the moments.
_FRAME_TILE, _MOMENT_TILE, _PROGRAMS = tl.constexpr(256), tl.constexpr(32), 64

# In a sample, a number from 0 up is a place in `Problem.order`. Then come padding, and from there
# down the places in the flattened `Record.pairs`.
_PADDING = tl.constexpr(-1)


class _Basis(NamedTuple):
    """`quartic`'s tables, padded to whole tiles; and each species' size and frame."""

    factors: Any  # (3, SIDE) each slope is a product of three of 1, x, y and z
    slope: Any  # (3, SYSTEM) a term's derivative along an axis is `multiple` times this slope
    multiple: Any
    ridge_factor: Any  # (SYSTEM, SYSTEM)
    ridge_added: Any
    is_square: Any  # (SYSTEM,)
    particles_needed: Any
    particles: Any  # (B, S)
    centre: Any  # (B, S, 3)
    inverse_unit: Any


class _Marks:
    """For each particle, the stamp of the latest round in which it collided."""

    def __init__(self, problem: Problem, like: Tensor) -> None:
        self.are_needed = bool((problem.gas.sizes < sample.MARKED_BELOW).any())
        self.stamps = like.new_zeros(len(like) if self.are_needed else 1, dtype=torch.int32)
        self.stamp = 0

    def mark(self, pairs: Tensor, entries: slice) -> None:
        self.stamp += 1
        if self.are_needed:
            first, last = 2 * entries.start, 2 * entries.stop
            blocks = triton.cdiv(last - first, BLOCK.value)
            _mark(blocks, self.stamps, self.stamp, pairs, first, last)


class Fitter:
    """The potentials of a record's rounds. `fits` holds those of the latest."""

    def __init__(self, problem: Problem, record: Record, like: Tensor) -> None:
        gas, counts, constants = problem.gas, record.counts.numpy(), constants_of(problem, like)
        if "triton fit" not in problem.memo:
            basis = to_device(_basis(problem, like), like)
            problem.memo["triton fit"] = basis, _Marks(problem, like)
        self._basis, self._marks = problem.memo["triton fit"]

        species, sizes = list(range(gas.sizes.shape[1])), sample.QUARTIC_SIZES
        sides = sample.colliding_sides(gas, counts, species, sizes)
        spread = sample.spread_places(gas, record.clock, counts, species, sizes)
        places = np.concatenate([-2 - sides, spread], -1)
        self._source = upload(places, like, torch.int32), record.pairs, constants.order
        self._pairs, self._has_order = record.pairs, constants.has_order

        self._length, self._count = places.shape[-1], gas.sizes.size
        tiles = triton.cdiv(self._length, _MOMENT_TILE.value)
        self._parts = max(min(tiles, _PROGRAMS // self._count), 1)
        self._moments = like.new_empty(self._count, self._parts, _SIDE.value**2)
        self.fits = like.new_empty(self._count, FIT.value)

    def fit(self, v: Tensor, gamma: Tensor, round_number: int, entries: slice) -> None:
        first, marks = round_number * self._count * self._length, self._marks
        drawn = v, gamma, self._basis, *self._source, self._has_order, first, self._length
        marks.mark(self._pairs, entries)
        _find_frame(self._count, *drawn, self.fits)
        _sum_moments(
            self._count * self._parts, *drawn,
            self.fits, marks.stamps, marks.stamp, self._moments, self._parts,
        )  # fmt: skip
        _solve(self._count, self._basis, self.fits, self._moments, self._parts)


def _basis(problem: Problem, like: Tensor) -> _Basis:
    def padded(array: np.ndarray, *shape: int) -> np.ndarray:
        result = np.zeros(shape)
        result[tuple(map(slice, array.shape))] = array
        return result

    gas, side, system = problem.gas, _SIDE.value, _SYSTEM.value
    member = np.indices(gas.sizes.shape)[0]
    factor, added = quartic.ridge(torch.finfo(like.dtype).eps)
    added = added + 1e-20 * np.eye(_TERMS.value)  # Without a sample, the solution is then 0.
    integers = {
        "factors": padded(quartic.basis_for(3).factors, 3, side),
        "slope": padded(quartic.DERIVATIVE.argmax(1), 3, system),
        "particles_needed": padded(quartic.PARTICLES_NEEDED[quartic.DEGREES], system),
        "particles": gas.sizes,
    }
    reals = {
        "multiple": padded(quartic.DERIVATIVE.max(1), 3, system),
        "ridge_factor": 1 + padded(factor - 1, system, system),
        "ridge_added": padded(added, system, system),
        "is_square": padded(quartic.IS_SQUARE, system),
        "centre": gas.centre[member],
        "inverse_unit": 1 / gas.unit[member],
    }
    return _Basis(
        **{name: array.astype(np.int32) for name, array in integers.items()},
        **{name: in_precision(array, like) for name, array in reals.items()},
    )


@triton.jit
def potential(fit, point):
    """g at a point, which is from `Gas.centre` and in `Gas.unit`."""
    coefficients = ()
    for term in tl.static_range(_TERMS):
        coefficients = coefficients + (tl.load(fit + term),)  # noqa: RUF005 (Triton has no *)
    return tl.load(fit + _SCALE) * polynomial(coefficients, _standard(fit, point))


@triton.jit
def _standard(fit, point):
    scale = tl.load(fit + _SCALE)
    return in_frame(point, vector_at(fit + _CENTRE), quotient(tl.full((), 1, scale.dtype), scale))


@triton.jit
def _draw(v, gamma, basis, places, pairs, order, has_order, species, k, length):
    """At the places k of a sample: the point, gamma, whether there is one, and its index."""
    place = tl.load(places + k, k < length, _PADDING)
    present, collided = place != _PADDING, place < _PADDING
    index = tl.where(collided, tl.load(pairs + (-2 - place), collided, 0), place)
    if has_order != 0:
        index = tl.where(collided, index, tl.load(order + place, place >= 0, 0))
    centre = vector_at(basis.centre + 3 * species)
    point = in_frame(get(v, index, present), centre, tl.load(basis.inverse_unit + species))
    return point, get(gamma, index, present), present, index


@kernel()
def _mark(stamps, stamp, pairs, first: tl.int64, last: tl.int64):
    side = first + tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    tl.store(stamps + tl.load(pairs + side, side < last, 0), stamp, side < last)


@kernel(warps=8)
def _find_frame(v, gamma, basis, places, pairs, order, has_order, first: tl.int64, length, fits):
    """In one pass, which float64 makes precise enough."""
    species = tl.program_id(0).to(tl.int64)
    places += first + species * length
    zero = tl.zeros([_FRAME_TILE], tl.float64)
    x, y, z, gx, gy, gz = zero, zero, zero, zero, zero, zero
    square, product, count = zero, zero, zero
    done = 0
    while done < length:
        k = done + tl.arange(0, _FRAME_TILE)
        point, value, present, _ = _draw(
            v, gamma, basis, places, pairs, order, has_order, species, k, length
        )
        p, q = _widened(point, present), _widened(value, present)
        x, y, z, gx, gy, gz = x + p[0], y + p[1], z + p[2], gx + q[0], gy + q[1], gz + q[2]
        square += p[0] * p[0] + p[1] * p[1] + p[2] * p[2]
        product += p[0] * q[0] + p[1] * q[1] + p[2] * q[2]
        count += present.to(tl.float64)
        done += _FRAME_TILE

    fit, total = fits + FIT * species, tl.maximum(tl.sum(count), 1.0)
    variance, covariance = tl.sum(square) / total, tl.sum(product) / total
    for axis in tl.static_range(3):
        centre, mean = tl.sum((x, y, z)[axis]) / total, tl.sum((gx, gy, gz)[axis]) / total
        variance -= centre * centre
        covariance -= centre * mean
        tl.store(fit + _CENTRE + axis, centre)
        tl.store(fit + _MEAN_GAMMA + axis, mean)
    scale = tl.sqrt(tl.maximum(variance / 3, 0.0))
    scale = tl.maximum(scale, tl.full((), _LEAST_SCALE, tl.float64))
    tl.store(fit + _SCALE, scale)
    tl.store(fit + _SLOPE, covariance / scale / 3)
    tl.store(fit + _COUNT, total)


@triton.jit
def _widened(vector, present):
    return (
        tl.where(present, vector[0], 0.0).to(tl.float64),
        tl.where(present, vector[1], 0.0).to(tl.float64),
        tl.where(present, vector[2], 0.0).to(tl.float64),
    )


@kernel(warps=8)
def _sum_moments(
    v, gamma, basis, places, pairs, order, has_order, first: tl.int64, length,
    fits, stamps, stamp, moments, parts,
):  # fmt: skip
    """The slopes and then the rest of gamma, times the slopes: `moments` in `quartic.fit`."""
    program = tl.program_id(0)
    species, done = (program // parts).to(tl.int64), program % parts * _MOMENT_TILE
    places += first + species * length
    fit, row = fits + FIT * species, tl.arange(0, _SIDE)[:, None]
    total = tl.zeros([_SIDE, _SIDE], moments.dtype.element_ty)
    while done < length:
        k = done + tl.arange(0, _MOMENT_TILE)
        point, value, present, particle = _draw(
            v, gamma, basis, places, pairs, order, has_order, species, k, length
        )
        point = _standard(fit, point)
        rest = minus(value, vector_at(fit + _MEAN_GAMMA))
        rest = minus(rest, times(tl.load(fit + _SLOPE), point))
        slopes = _pick(tl.load(basis.factors + row), point)
        slopes *= _pick(tl.load(basis.factors + _SIDE + row), point)
        slopes *= _pick(tl.load(basis.factors + 2 * _SIDE + row), point)
        left = tl.where(row < _SLOPES, slopes, _pick(row - _SLOPES + 1, rest))
        left = tl.where(present[None, :], left, 0.0)
        slopes = tl.where(present[None, :], slopes, 0.0)
        is_light = tl.load(places + k, present, 0) < _PADDING
        if tl.load(basis.particles + species) < _MARKED_BELOW:
            is_light |= tl.load(stamps + particle, present, 0) == stamp
        lightness = tl.where(is_light, tl.full((), _LIGHT, total.dtype), 1.0)
        share = quotient(lightness, tl.load(fit + _COUNT))[None, :]
        total += tl.dot(left, tl.trans(slopes * share), input_precision="ieee")
        done += parts * _MOMENT_TILE
    own = moments + program.to(tl.int64) * _SIDE * _SIDE
    tl.store(own + _SIDE * row + tl.arange(0, _SIDE)[None, :], total)


@triton.jit
def _pick(which, vector):
    """For each row, 1 or a component."""
    x, y, z = vector[0][None, :], vector[1][None, :], vector[2][None, :]
    return tl.where(which == 0, 1.0, tl.where(which == 1, x, tl.where(which == 2, y, z)))


@kernel(warps=16)
def _solve(basis, fits, moments, parts):
    species = tl.program_id(0).to(tl.int64)
    fit, moments = fits + FIT * species, moments + species * parts * _SIDE * _SIDE
    _add_up_in_first(moments, parts)

    # The normal equations, with the right-hand side in the column after the terms.
    term = tl.arange(0, _SYSTEM)
    row, column = term[:, None], term[None, :]
    system = tl.zeros([_SYSTEM, _SYSTEM], moments.dtype.element_ty)
    for axis in tl.static_range(3):
        slope = tl.load(basis.slope + _SYSTEM * axis + term)
        multiple = tl.load(basis.multiple + _SYSTEM * axis + term)
        partner = tl.where(term == _TERMS, _SLOPES + axis, slope)
        factor = multiple[:, None] * tl.where(term == _TERMS, 1.0, multiple)[None, :]
        system += factor * tl.load(moments + _SIDE * partner[None, :] + slope[:, None])
    system *= tl.load(basis.ridge_factor + _SYSTEM * row + column)
    system += tl.load(basis.ridge_added + _SYSTEM * row + column)
    # A term that the population cannot support solves 1·c = 0.
    kept = tl.load(basis.particles + species) >= tl.load(basis.particles_needed + term)
    system = tl.where(kept[:, None] & kept[None, :], system, (row == column).to(system.dtype))

    # Gauss-Jordan elimination. The matrix is positive definite, so it needs no pivoting.
    pivot = 0
    while pivot < _TERMS:
        line = tl.sum(tl.where(row == pivot, system, 0.0), 0)
        line = quotient(line, tl.sum(tl.where(term == pivot, line, 0.0)))[None, :]
        multiples = tl.sum(tl.where(column == pivot, system, 0.0), 1)[:, None]
        system = tl.where(row == pivot, line, system - multiples * line)
        pivot += 1
    coefficients = tl.sum(tl.where(column == _TERMS, system, 0.0), 1)
    coefficients += tl.load(fit + _MEAN_GAMMA + term, term < 3, 0.0)
    coefficients += 0.5 * tl.load(fit + _SLOPE) * tl.load(basis.is_square + term)
    tl.store(fit + term, coefficients, term < _TERMS)


@triton.jit
def _add_up_in_first(moments, parts):
    entry = tl.arange(0, _SIDE * _SIDE)
    total, part = tl.load(moments + entry), 1
    while part < parts:
        total += tl.load(moments + part * _SIDE * _SIDE + entry)
        part += 1
    # The barriers order the threads of a program, which read one another's entries.
    tl.debug_barrier()
    tl.store(moments + entry, total)
    tl.debug_barrier()
