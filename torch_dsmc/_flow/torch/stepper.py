"""The time loop."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._physics.packing import Tables
from ..events.each import subkey, uniform
from ..events.log import (
    COLLISION_LOG,
    FIRST_HIT,
    HIT_LOG,
    KIND,
    LEFT,
    PROBE_LOG,
    SLOT,
    STEP_SHIFT,
    TIME_LEFT,
    Log,
    Record,
    log_widths,
)
from ..events.rounds import (
    ACCEPT,
    CENTRE_SAMPLES,
    is_probed,
    is_tallied_late,
    is_time_to_sort,
    quotas,
    rounds_in_layer,
)
from ..geometry.mesh import cell_at
from ..run.layout import IDENTITY, NUMBER, OF_SPECIES
from ..run.problem import (
    MAX_ROUNDS,
    NO_SUMS,
    NONE,
    PAIRS,
    PROBES,
    Counts,
    Model,
    Probing,
    State,
    Sums,
    Tallies,
    as_tensors,
    step_key,
    too_many_collisions,
)
from . import move, pairing
from .collide import log_majorant, log_rate, scatter
from .tally import Tally

# Sums stay on the device for so many steps. More would cost float32 its precision.
_STEPS_ON_DEVICE = 32


class Stepper:
    def __init__(self, model: Model, tables: Tables, like: Tensor, probing: Probing | None) -> None:
        self._model, self._tables = as_tensors(model, like), tables.to(like)
        self._candidates, self._probing = model.candidates, probing
        self._coverage = like.new_zeros(2, len(tables.tabulated), dtype=torch.int64)

    @property
    def coverage(self) -> np.ndarray:
        return self._coverage.cpu().numpy()

    def load(self, state: State, expected: tuple[int, int, int] = (0, 0, 0)) -> None:
        self._step = self._first_step = state.step
        self._born = len(state.species)
        numbers = torch.arange(self._born, device=state.rows.device)
        rows = torch.cat([state.rows, torch.zeros_like(state.rows[:1])])
        labels = torch.stack([state.species.long(), state.identities().long(), numbers])
        self._crowd = move.Crowd(rows, labels)
        self._logs: tuple[list[Log], ...] = [], [], []

    def advance(self, steps: int, sums: Sums = NO_SUMS, prices: Tallies = NONE) -> Counts:
        counts = Counts()
        for first in range(0, max(steps, 1), _STEPS_ON_DEVICE):
            self._tally = Tally(self._model, self._crowd.rows, sums, prices)
            for _ in range(min(steps - first, _STEPS_ON_DEVICE)):
                counts = counts.plus(self._take_step())
            if not steps:
                self._tally.cells(self._crowd.rows, self._keys())
            self._tally.download()
        return counts

    def _take_step(self) -> Counts:
        keys, cells, bound = self._list_cells()
        is_late = is_tallied_late(self._step, self._model.takes_turns)
        if not is_late:
            self._tally.cells(self._crowd.rows, keys)
        drawn, real = self._collide(cells, bound) if cells else (0, 0)
        if is_late:
            self._tally.cells(self._crowd.rows, keys)
        hits = self._move()
        self._step += 1
        return Counts(drawn, real, hits)

    def _keys(self) -> Tensor:
        """Each particle's cell·S + species."""
        model, (rows, labels) = self._model, self._crowd
        cell = cell_at(model.mesh, rows[model.layout.columns["position"]])
        return cell * len(model.masses) + labels[OF_SPECIES]

    def _list_cells(self) -> tuple[Tensor, pairing.Cells | None, tuple[float, int]]:
        """The keys; the cells, if anything may collide; the log majorant, and the layers."""
        model, keys, species = self._model, self._keys(), len(self._model.masses)
        if len(keys) < 2:
            return keys, None, (0.0, 0)
        v, samples = self._crowd.rows[:3], CENTRE_SAMPLES
        centre = v[:, torch.arange(samples, device=v.device) * len(keys) // samples].mean(1)
        reach = (v - centre[:, None]).square().sum(0).max()
        bound = log_majorant(model, self._tables, (4.001 * reach).clamp_min(1e-30)).clamp_min(-700)
        listed, order = keys.sort(stable=True)
        firsts = torch.arange(len(model.log_exposure) + 1, device=v.device) * species
        starts = torch.searchsorted(listed, firsts)
        count, majorant = starts.diff(), (model.log_exposure + bound).exp()
        gain = quotas(count, majorant, rounds_in_layer(model.mesh.axes), 0, majorant)[2]

        square, log_bound, needed = torch.stack([reach, bound, gain.max()]).tolist()
        if not needed <= MAX_ROUNDS:
            raise too_many_collisions(model, needed)
        flight = math.sqrt(square) * model.dt / model.mesh.size[0]
        if len(count) * species > 1 and is_time_to_sort(self._step, len(keys), flight):
            self._crowd, keys = self._crowd.take(order), listed
            order = torch.arange(len(keys), device=v.device)
        cells = pairing.Cells(order, starts[:-1], count, majorant)
        return keys, cells, (log_bound, math.ceil(needed))

    def _collide(self, cells: pairing.Cells, bound: tuple[float, int]) -> tuple[int, int]:
        model, probing, (log_bound, layers) = self._model, self._probing, bound
        each, drawn, real = rounds_in_layer(model.mesh.axes), 0, 0
        for layer in range(layers):
            key = subkey(step_key(model.key, self._step, PAIRS), layer)
            dealt = pairing.deal(cells, each, layer, key)
            cells = cells._replace(order=dealt.deck)
            for turn, pairs in enumerate(dealt.rounds):
                number = layer * each + turn
                chance = dealt.gain[pairs.cell] * self._rate(pairs, log_bound) - layer
                chosen = (uniform(chance, pairs.key, ACCEPT) <= chance).nonzero()[:, 0]
                self._scatter(pairing.Pairs(*(part[..., chosen] for part in pairs)), number)
                drawn, real = drawn + len(chance), real + len(chosen)
                if probing and probing.share and is_probed(layer, each):
                    key = subkey(step_key(model.key, self._step, PROBES), number)
                    pairs = pairing.probes(cells, dealt, turn == each - 1, probing, key)
                    gain = (model.log_exposure[pairs.cell] + (log_bound + probing.log_gain)).exp()
                    self._log_probes(pairs, gain * self._rate(pairs, log_bound), number)
        return drawn, real

    def _rate(self, pairs: pairing.Pairs, log_bound: float) -> Tensor:
        """Over the majorant."""
        rows, labels = self._crowd
        found = log_rate(self._model, self._tables, rows, labels[OF_SPECIES], pairs.particles)
        return (found - log_bound).exp()

    def _scatter(self, pairs: pairing.Pairs, number: int) -> None:
        (rows, labels), layout, both = self._crowd, self._model.layout, pairs.particles
        if not len(pairs.key):
            return
        before = rows[: layout.state, both].unbind(1) if self._probing else ()
        angles = scatter(
            self._model, self._tables, rows, labels[OF_SPECIES], both, pairs.key, self._coverage
        )
        if self._probing:
            tags = torch.cat([pairs.cell[None], self._tags(both[0]), self._tags(both[1])])
            after = rows[: layout.state, both].unbind(1)
            values = torch.cat([rows[layout.earned, both], torch.stack(angles), *before, *after])
            self._note(COLLISION_LOG, Log(None, tags, values), number)

    def _log_probes(self, pairs: pairing.Pairs, weight: Tensor, number: int) -> None:
        rows, layout, each = self._crowd.rows, self._model.layout, pairs.particles.T.flatten()
        tags = torch.cat([pairs.cell.repeat_interleave(2)[None], self._tags(each)])
        leading = torch.stack([rows[layout.earned, each], weight.repeat_interleave(2)])
        values = torch.cat([leading, rows[: layout.state, each]])
        self._note(PROBE_LOG, Log(None, tags, values), number)

    def _tags(self, particles: Tensor) -> Tensor:
        labels = self._crowd.labels[:, particles]
        return torch.stack([labels[NUMBER], labels[OF_SPECIES]])

    def _move(self) -> int:
        model, hits = self._model, 0
        slots = move.glide(model, self._crowd.rows, self._step)
        time = self._crowd.rows.new_full(slots.shape, model.dt)
        if self._candidates.any():
            grown = move.let_in(model, self._candidates, self._crowd, self._step, self._born)
            self._crowd, entries = grown
            hits = self._note_hits(entries, 0)
            self._born += hits
            slots = torch.cat([slots, entries.tags[SLOT]])
            time = torch.cat([time, entries.values[TIME_LEFT]])
        if not len(slots):
            return hits
        has_left = torch.zeros_like(self._crowd.rows[0], dtype=torch.bool)
        for number, met in enumerate(move.follow(model, self._crowd, slots, time, self._step), 1):
            hits += self._note_hits(met, number)
            has_left[met.tags[SLOT]] = met.tags[KIND] == LEFT
        if model.is_open:
            self._crowd = move.without(self._crowd, has_left)
        return hits

    def _note_hits(self, hits: Log, number: int) -> int:
        self._tally.hits(self._crowd.rows, hits)
        if self._probing:
            self._note(HIT_LOG, hits, FIRST_HIT + number)
        return hits.tags.shape[1]

    def _note(self, which: int, events: Log, moment: int) -> None:
        when = ((self._step - self._first_step) << STEP_SHIFT) + moment
        self._logs[which].append(events._replace(when=np.full(events.tags.shape[1], when)))

    def state(self) -> State:
        rows, labels = self._crowd
        own = rows[: self._model.layout.earned].clone()
        return State(self._step, own, labels[OF_SPECIES].int(), labels[IDENTITY].int())

    def earned(self) -> tuple[Tensor, Tensor]:
        return self._crowd.rows[self._model.layout.earned], self._crowd.labels[OF_SPECIES]

    def record(self) -> Record:
        (rows, labels), logs = self._crowd, []
        for parts, (tags, values) in zip(self._logs, log_widths(self._model.layout), strict=True):
            none = Log(np.zeros(0, np.int64), labels.new_zeros(tags, 0), rows.new_zeros(values, 0))
            when, *columns = zip(none, *parts, strict=True)
            joined = (torch.cat(column, 1).T.contiguous() for column in columns)
            logs.append(Log(torch.from_numpy(np.concatenate(when)), *joined))
        return Record(logs[0], logs[1], logs[2], self._born, labels[NUMBER])
