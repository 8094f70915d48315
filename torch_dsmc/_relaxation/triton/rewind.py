"""Rounds of the adjoint: the launches of `fit`, one for the collisions, and no wait."""

from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl

from ..._support.tensors import download
from .. import seam
from ..problem import Problem
from ..record import Record
from ..seam import Adjoint, Weights
from . import tables as look_up
from .constants import constants_of
from .fit import FIT, Fitter, potential
from .formulas import (
    adjoint,
    coefficient_terms,
    deflection,
    in_frame,
    length,
    minus,
    own_weight,
    quotient,
    score_weight,
    times,
    undo,
)
from .launch import (
    BLOCK,
    blocks_of,
    get,
    in_precision,
    kernel,
    on_device_of,
    put,
    to_device,
    vector_at,
)

_FITTED, _REFINED, _OWN = map(tl.constexpr, (seam.FITTED, seam.REFINED, seam.OWN))

# A collision's score goes to two nodes of its table's rates, and to two cells of its angles.
_TABLE_SCORES = tl.constexpr(4)


class _Wishes(NamedTuple):
    """By group."""

    anisotropic: Any
    first_sums: Any  # the row of its first block in `_Sums.by_block`


class _WeighedBlocks(NamedTuple):
    """`Blocks`, and where W comes from in each."""

    group: Any
    number: Any
    first: Any
    size: Any
    source: Any


class _Sums:
    """The gradients of the kernel's numbers, which stay on the device until they are read.

    Each block of a group has a row of its own in every round, so no two programs add to one.
    """

    def __init__(self, problem: Problem, state: Adjoint) -> None:
        most_pairs = problem.gas.sizes[:, problem.gas.channels].min(-1).ravel()
        rows = most_pairs // BLOCK.value + 1
        self._first_rows = rows.cumsum() - rows
        wishes = _Wishes(in_precision(state.anisotropic, state.v), self._first_rows)
        self.wishes = to_device(wishes, state.v)
        self.by_block = state.v.new_zeros(int(rows.sum()), 4, dtype=torch.float64)
        self.of_tables = self.by_block.new_zeros(sum(map(len, state.table_sums or ())))

    def hand_over(self, state: Adjoint) -> None:
        if state.coefficient_sums is None and state.table_sums is None:
            return
        by_block, of_tables = download(self.by_block, self.of_tables)
        if state.coefficient_sums is not None:
            by_group = np.add.reduceat(by_block, self._first_rows)
            state.coefficient_sums += by_group.reshape(state.coefficient_sums.shape)
        if state.table_sums is not None:
            rates, shares = state.table_sums
            rates += of_tables[: len(rates)]
            shares += of_tables[len(rates) :]


def rewind(problem: Problem, state: Adjoint, record: Record, weights: Weights) -> None:
    v, constants, counts = state.v, constants_of(problem, state.v), record.counts.numpy()
    sums = state.held_sums = state.held_sums or _Sums(problem, state)
    record = record._replace(pairs=record.pairs.contiguous(), before=record.before.contiguous())
    blocks, first_blocks = blocks_of(counts)
    round_of_block = np.repeat(np.arange(len(counts)), np.diff(first_blocks))
    source = weights.source.reshape(len(counts), -1)[round_of_block, blocks.group]
    weighed = to_device(_WeighedBlocks(*blocks, source.astype(np.int32)), v)

    # What is not read gets v as a stand-in, which has the right type.
    is_fitted = ((weights.source == seam.FITTED) & (counts > 0)).any((1, 2))
    fitter = Fitter(problem, record, v) if is_fitted.any() else None
    fits = fitter.fits if fitter else v
    refined = v if weights.refined is None else weights.refined.contiguous()
    scored = len(record.pairs) if state.table_sums is not None else 1
    places = v.new_empty(scored * _TABLE_SCORES.value, dtype=torch.int64)
    scores = v.new_empty(places.shape, dtype=torch.float64)
    first_share = len(state.table_sums.log_rate) if state.table_sums is not None else 0

    with on_device_of(v):
        for number, entries in reversed(record.rounds()):
            if fitter and is_fitted[number]:
                fitter.fit(v, state.gamma, number, entries)
            first, last = first_blocks[number : number + 2].tolist()
            _rewind_round(
                last - first, v, state.gamma, record.pairs, record.before, weighed, first,
                constants.groups, constants.tables, constants.has_tables,
                fits, refined, int(state.rewinds_v),
                sums.wishes, sums.by_block, int(state.coefficient_sums is not None),
                places, scores, first_share,
            )  # fmt: skip
    if state.table_sums is not None:
        # On CUDA this sorts, where `index_add_` would add in no fixed order.
        sums.of_tables.index_put_((places,), scores, accumulate=True)


@kernel()
def _rewind_round(
    state, gammas, pairs, record_u, blocks, first_block, groups, tables, has_tables, fits,
    refined, rewinds_v, wishes, sums, wants_sums, places, scores, first_share,
):  # fmt: skip
    """Undo a block of collisions, and take gamma back. `first_share` is 0 if no table learns."""
    block, k = first_block + tl.program_id(0), tl.arange(0, BLOCK)
    group, live = tl.load(blocks.group + block), k < tl.load(blocks.size + block)
    entry = tl.load(blocks.first + block) + k
    i, j = tl.load(pairs + 2 * entry, live, 0), tl.load(pairs + 2 * entry + 1, live, 0)
    a, b = tl.load(groups.a + group), tl.load(groups.b + group)
    after, after1, u = get(state, i, live), get(state, j, live), get(record_u, entry, live)
    before, before1 = undo(after, after1, u, a, b)
    if rewinds_v != 0:
        put(state, i, before, live)
        put(state, j, before1, live)

    inverse_unit, least = tl.load(groups.inverse_unit + group), tl.load(groups.least_speed + group)
    u, u_after = times(inverse_unit, u), times(inverse_unit, minus(after, after1))
    source, weight = tl.load(blocks.source + block), tl.zeros([BLOCK], a.dtype)
    if source == _FITTED:
        g_after, g_before = _potentials(groups, group, fits, 0, after, before)
        g1_after, g1_before = _potentials(groups, group, fits, 1, after1, before1)
        weight = score_weight(g_after, g_before, g1_after, g1_before)
    elif source == _REFINED:
        weight = tl.load(refined + entry, live, 0.0)
    gamma, gamma1 = get(gammas, i, live), get(gammas, j, live)
    if source == _OWN:
        weight = own_weight(gamma, gamma1, u, u_after, a, b, tl.load(groups.kappa + group))

    # ∂log q/∂log|u|.
    speed, beta = length(u), tl.load(groups.beta + group)
    slope = tl.where(speed > least, beta, tl.maximum(beta, 0.0))
    if has_tables != 0:
        channel = tl.load(groups.channel + group)
        log_speed = look_up.log_speed_of(speed, tl.load(groups.log_unit + group))
        node, fraction, inverse_width = look_up.locate(tables, channel, log_speed)
        below, above, difference, chance = look_up.cell_of(
            tables, channel, node, fraction, deflection(u, u_after)
        )
        slope += look_up.rate_slope(tables, node, inverse_width)
        slope += quotient(difference * inverse_width, chance)
        if first_share != 0:
            whole = weight.to(tl.float64) * tl.load(groups.unit + group)
            at, upper = _TABLE_SCORES * entry, whole * fraction
            lower = whole - upper
            _leave_score(places, scores, at, node, lower, live)
            _leave_score(places, scores, at + 1, node + 1, upper, live)
            _leave_score(places, scores, at + 2, first_share + below, lower / chance, live)
            _leave_score(places, scores, at + 3, first_share + above, upper / chance, live)

    anisotropic = tl.load(wishes.anisotropic + group)
    earlier, earlier1 = adjoint(gamma, gamma1, u, u_after, a, b, anisotropic, slope * weight)
    put(gammas, i, earlier, live)
    put(gammas, j, earlier1, live)

    if wants_sums != 0:
        terms = coefficient_terms(gamma, gamma1, u, u_after, a, b, weight, least)
        row = tl.load(wishes.first_sums + group) + tl.load(blocks.number + block) // BLOCK
        for column in tl.static_range(4):
            total = tl.sum(tl.where(live, terms[column], 0.0))
            tl.store(sums + 4 * row + column, tl.load(sums + 4 * row + column) + total)


@triton.jit
def _potentials(groups, group, fits, side: tl.constexpr, after, before):
    species = tl.load(groups.first_species + group) + tl.load(groups.species + 2 * group + side)
    centre = vector_at(groups.centre + 3 * group)
    fit, inverse_unit = fits + FIT * species, tl.load(groups.inverse_unit + group)
    return (
        potential(fit, in_frame(after, centre, inverse_unit)),
        potential(fit, in_frame(before, centre, inverse_unit)),
    )


@triton.jit
def _leave_score(places, scores, at, place, score, live):
    tl.store(places + at, place, live)
    tl.store(scores + at, score, live)
