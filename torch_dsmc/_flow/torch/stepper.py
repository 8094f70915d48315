"""The time loop, and the tallies."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._physics.packing import Tables
from ..._support.tensors import upload
from ..events.rounds import is_probed, is_tallied_late
from ..run import tallies
from ..run.problem import (
    CELL,
    EARNED,
    ENTERED,
    FIRST_HIT,
    HIT_STATES,
    KIND,
    LEFT,
    NO_SUMS,
    NONE,
    PAIRS,
    SLOT,
    SPECIES,
    STEP_SHIFT,
    Counts,
    Log,
    Model,
    Probing,
    Record,
    State,
    Sums,
    Tallies,
    log_widths,
)
from .collide import Crowd, collide_round, layers_needed, probe, shuffle
from .constants import Constants
from .move import fly, let_in

# Sums stay on the device for so many steps, and hold about so many terms of one step. More would
# cost float32 its precision.
_STEPS_ON_DEVICE, _TERMS_IN_SUM = 32, 64


class Stepper:
    def __init__(self, model: Model, tables: Tables, like: Tensor, probing: Probing | None) -> None:
        self._fixed, self._probing = Constants(model, tables, like), probing
        self._coverage = torch.zeros(
            2, len(tables.tabulated), dtype=torch.int64, device=like.device
        )

    @property
    def coverage(self) -> np.ndarray:
        return self._coverage.cpu().numpy()

    def load(self, state: State, expected: tuple[int, int, int] = (0, 0, 0)) -> None:
        self._step = self._first_step = state.step
        self._born = len(state.species)
        numbers = torch.arange(self._born, device=state.rows.device)
        rows = torch.cat([state.rows, torch.zeros_like(state.rows[:1])])
        self._crowd = Crowd(rows, torch.stack([state.species.long(), numbers]))
        self._logs: tuple[list[Log], ...] = [], [], []

    def advance(self, steps: int, sums: Sums = NO_SUMS, prices: Tallies = NONE) -> Counts:
        like, counts = self._fixed.like, Counts()
        self._prices = [upload(part.T, like) if len(part) else None for part in prices]
        keys = self._fixed.cell_count * self._fixed.species
        for first in range(0, max(steps, 1), _STEPS_ON_DEVICE):
            self._copies = copies = max(self._born // (_TERMS_IN_SUM * keys), 1)
            self._sums = [
                like.new_zeros(part.shape[1], len(part) * copies) if len(part) else None
                for part in sums
            ]
            for _ in range(min(steps - first, _STEPS_ON_DEVICE)):
                counts = counts.plus(self._take_step())
            if not steps:
                self._tally_cells(self._cells())
            for whole, part in zip(sums, self._sums, strict=True):
                if part is not None:
                    whole += part.cpu().double().view(len(part), -1, copies).sum(2).T.numpy()
        return counts

    def _take_step(self) -> Counts:
        cell, is_late = self._cells(), is_tallied_late(self._step, self._fixed.model.takes_turns)
        if not is_late:
            self._tally_cells(cell)
        drawn, real = self._collide(cell)
        if is_late:
            self._tally_cells(cell)
        hits = self._move()
        self._step += 1
        return Counts(drawn, real, hits)

    def _cells(self) -> Tensor:
        fixed = self._fixed
        return (fixed.cell_indices(self._crowd.rows[fixed.state_size : -1]) * fixed.strides).sum(0)

    def _note(self, which: int, events: Log, moment: int) -> None:
        if self._probing:
            when = ((self._step - self._first_step) << STEP_SHIFT) + moment
            self._logs[which].append(events._replace(when=np.full(events.tags.shape[1], when)))

    def _collide(self, cell: Tensor) -> tuple[int, int]:
        fixed, crowd, step, real, number, layers = self._fixed, self._crowd, self._step, 0, 0, 1
        while number < layers * fixed.rounds and len(cell) > 1:
            if number % fixed.rounds == 0:
                cells = shuffle(fixed, cell, fixed.key(step, PAIRS, 4 * number))
            layers = layers if number else max(layers_needed(fixed, crowd, cells), 1)
            collisions = collide_round(fixed, crowd, cells, step, number, self._coverage)
            self._note(1, collisions, number)
            if (
                self._probing
                and self._probing.share
                and is_probed(number // fixed.rounds, fixed.rounds)
            ):
                self._note(0, probe(fixed, crowd, cells, step, number, self._probing), number)
            real, number = real + collisions.tags.shape[1], number + 1
        return number * len(cell) // (2 * fixed.rounds), real

    def _move(self) -> int:
        fixed, crowd, hits, accelerates = self._fixed, self._crowd, 0, self._fixed.model.kick.any()
        if accelerates:
            crowd.rows[:3] += fixed.kick
        time = torch.full_like(crowd.rows[0], fixed.model.dt)
        if fixed.model.candidates.any():
            new, time_left, entries = let_in(fixed, self._step, self._born)
            entries.tags[SLOT] = len(time) + new.labels[1] - self._born
            crowd = self._crowd = Crowd(
                *(torch.cat(both, 1) for both in zip(crowd, new, strict=True))
            )
            time, hits, self._born = (
                torch.cat([time, time_left]),
                len(time_left),
                self._born + len(time_left),
            )
            self._tally_hits(entries, 0)
        stays = torch.ones_like(time, dtype=torch.bool)
        for number, met in enumerate(fly(fixed, crowd, time, self._step) if fixed.axes else (), 1):
            self._tally_hits(met, number)
            stays[met.tags[SLOT]] = met.tags[KIND] != LEFT
            hits += met.tags.shape[1]
        if accelerates:
            crowd.rows[:3] += fixed.kick
        if fixed.has_exit:
            kept = stays.nonzero()[:, 0]
            self._crowd = Crowd(crowd.rows[:, kept], crowd.labels[:, kept])
        return hits

    def _add(self, which: int, row: Tensor, terms: Tensor) -> None:
        if (sums := self._sums[which]) is not None:
            copy = torch.arange(len(row), device=row.device) % self._copies
            sums.index_add_(1, row * self._copies + copy, terms)

    def _tally_cells(self, cell: Tensor) -> None:
        fixed, (rows, labels), prices = self._fixed, self._crowd, self._prices[0]
        if self._sums[0] is None and prices is None:
            return
        c: Any = (rows[:3] - fixed.centre).unbind()
        found = torch.ones_like(c[0]), *tallies.atom_terms(c)
        if fixed.state_size > 3:
            found += tallies.molecule_terms(c, rows[3], rows[4 : fixed.state_size].sum(0))
        key, terms = cell * fixed.species + labels[0], torch.stack(found)
        self._add(0, key, terms)
        if self._sums[0] is not None:
            self._tally_crowds(key, terms[:4])
        if prices is not None:
            rows[-1] += (prices[:, key] * terms).sum(0)

    def _tally_crowds(self, key: Tensor, terms: Tensor) -> None:
        fixed = self._fixed
        sums = terms.new_zeros(4, fixed.cell_count * fixed.species).index_add_(1, key, terms)
        sums = sums.unflatten(1, (-1, fixed.species))
        crowds = torch.cat([sums[:1], sums * (fixed.masses / fixed.masses[0])])
        if fixed.species > 1:
            crowds = torch.cat([crowds, crowds.sum(2, keepdim=True)], 2)
        count, mass, *momentum = crowds.flatten(1)
        found = torch.stack(tallies.crowd_terms(count, mass, momentum))
        self._add(2, torch.arange(len(count), device=key.device), found)

    def _tally_hits(self, hits: Log, number: int) -> None:
        size, prices = self._fixed.state_size, self._prices[1]
        if self._sums[1] is not None or prices is not None:
            states = (
                hits.values[HIT_STATES : HIT_STATES + 2 * size]
                .unflatten(0, (2, size))
                .transpose(0, 1)
            )
            present = torch.stack([hits.tags[KIND] != ENTERED, hits.tags[KIND] != LEFT])
            one = torch.ones_like(states[0])
            terms = (
                torch.stack([one, *tallies.face_terms(states[:3].unbind(), states[3:].sum(0)), one])
                * present
            )
            arriving, leaving = terms.unbind(1)
            leaving[tallies.ARRIVALS] = 0
            row = hits.tags[CELL] * self._fixed.species + hits.tags[SPECIES]
            self._add(1, row, arriving - leaving)
            if prices is not None:
                earned, paid = (prices[:, None, row] * terms).sum(0)
                hits.values[EARNED] += earned
                self._crowd.rows[-1, hits.tags[SLOT]] = hits.values[EARNED] - paid
        self._note(2, hits, FIRST_HIT + number)

    def state(self) -> State:
        return State(self._step, self._crowd.rows[:-1].clone(), self._crowd.labels[0].int())

    def earned(self) -> tuple[Tensor, Tensor]:
        return self._crowd.rows[-1], self._crowd.labels[0]

    def record(self) -> Record:
        like, logs = self._fixed.like, []
        for parts, (tags, values) in zip(self._logs, log_widths(self._fixed.model), strict=True):
            none = Log(
                np.zeros(0, np.int64), like.new_zeros(tags, 0).long(), like.new_zeros(values, 0)
            )
            when, *columns = zip(none, *parts, strict=True)
            joined = (torch.cat(column, 1).T.contiguous() for column in columns)
            logs.append(Log(torch.from_numpy(np.concatenate(when)), *joined))
        return Record(logs[0], logs[1], logs[2], self._born, self._crowd.labels[1])
