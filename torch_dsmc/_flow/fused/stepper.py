"""Hold a state for the compiled time loop, and give the loop more memory when it asks."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._compile.jit import scratch
from ..._physics.packing import Tables
from ..._support import memory
from ..events.log import Log, Record, log_widths
from ..run.layout import IDENTITY, NUMBER, OF_SPECIES
from ..run.problem import (
    NO_SUMS,
    NONE,
    Counts,
    Model,
    Probing,
    State,
    Sums,
    Tallies,
    too_many_collisions,
    too_many_hits,
)
from . import space as places
from .space import BORN, BUFFER, DRAWN, LOGGED, PARTICLES, Dealing, Listing, Memory, Space
from .steps import Job
from .team import run_job

# Below this, a further thread costs more in waiting and in moved cache lines than it saves.
_PARTICLES_PER_PART = 8192

# A job that runs out of room repeats the earlier ones. So the state is kept after so many steps.
_MOST_REPEATED = 64


class Stepper:
    def __init__(self, model: Model, tables: Tables, like: Tensor, probing: Probing | None) -> None:
        self._model, self._tables, self._probing = model, tables, probing
        self._real, self._widths = model.laws.dtype, log_widths(model.layout)
        self._logs: Any = [self._new_log(kind, 0) for kind in range(3)]
        self._parts = self._room = 0
        self.coverage = np.zeros((2, len(tables.tabulated)), np.int64)

    def load(self, state: State, expected: tuple[int, int, int] = (0, 0, 0)) -> None:
        count = len(state.species)
        if not self._parts or count > self._room:
            self._allocate(count + self._model.is_open * (count // 8 + 1024))
        for kind, events in enumerate(expected):
            if events > len(self._logs[kind].when):
                self._logs[kind] = self._new_log(kind, events + events // 8)
        self._start, self._step, self._is_listed = state, state.step, False
        self._jobs: list[Job] = []  # since the start; their sums are left out
        status, earned = self._space.status, self._model.layout.earned
        status[:] = 0
        status[PARTICLES] = status[BORN] = count
        rows, labels = self._present()
        rows[:earned], labels[OF_SPECIES] = state.rows.numpy(), state.species.numpy()
        labels[IDENTITY] = state.identities().numpy()
        if self._probing:
            rows[earned], labels[NUMBER] = 0, np.arange(count)

    def _allocate(self, room: int) -> None:
        rows, cells = self._model.layout.earned + 1, len(self._model.log_exposure)
        keys = cells * len(self._model.masses)
        self._room = room = (room + 1023) // 1024 * 1024 + 80  # Rows must not share cache sets.
        self._parts = parts = max(min(torch.get_num_threads(), room // _PARTICLES_PER_PART), 1)
        memory.require(
            room * (2 * rows * self._real.itemsize + 44 + places.PAIR.itemsize) + 8 * keys * parts,
            torch.device("cpu"),
            f"Room for {room} particles",
            "Fill with fewer particles, or lower the reservoirs' density.",
        )

        def indices(*shape: int) -> np.ndarray:
            return np.zeros(shape, np.uint32)

        self._space = Space(
            rows=scratch(self._real, 2 * rows * room).reshape(2, rows, room),
            labels=np.zeros((2, NUMBER + 1, room), np.int32),
            order=indices(room + places.AHEAD),
            starts=indices(keys + 1),
            bounds=np.zeros(places.OF_PARTS * (1 + parts)),
            status=np.zeros(LOGGED + 3, np.int64),
            progress=np.zeros((parts, 16), np.int64),
        )
        self._listing = Listing(indices(room), indices(room), *indices(2, parts, keys + 16))
        pairs = np.empty((2, room // 2), places.PAIR)
        of_cells = np.exp(self._model.log_exposure), np.empty(cells), indices(cells)
        deck = self._space.order if keys == cells else indices(room)
        self._dealing = Dealing(deck, indices(room), pairs, *of_cells)
        self._works = scratch(places.work_record(self._real), parts)
        # Pages that stay untouched cost nothing.
        each = (room // parts + 1024) // (1 if self._probing else 4)
        self._drafts: Any = [self._new_log(kind, parts * each) for kind in range(3)]

    def _new_log(self, kind: int, events: int) -> Log:
        tags, values = self._widths[kind]
        shapes = ((events, np.int64), ((events, tags), np.int32), ((events, values), self._real))
        return Log(*(np.empty(shape, dtype) for shape, dtype in shapes))

    def _present(self) -> tuple[np.ndarray, np.ndarray]:
        now, count = self._space.status[[BUFFER, PARTICLES]]
        return self._space.rows[now, :, :count], self._space.labels[now, :, :count]

    def advance(self, steps: int, sums: Sums = NO_SUMS, prices: Tallies = NONE) -> Counts:
        if not self._probing and self._step - self._start.step >= _MOST_REPEATED:
            self._start, self._jobs = self.state(), []
        in_record = self._step - self._start.step if self._probing else -1
        probing = self._probing or Probing(0.0, 0.0, 0.0)
        job = Job(self._step, steps, in_record, False, probing, sums, prices)
        earlier, waiting = self._jobs, [job]
        while waiting:
            coverage = np.zeros((self._parts, *self.coverage.shape), np.int64)
            if fault := self._run(waiting.pop(0), coverage):  # Make room, and do it all again.
                self._make_room(fault)
                self.load(self._start)
                waiting = [*earlier, job]
                for array in job.sums:
                    array[:] = 0
        self._jobs, self._step = [*earlier, job._replace(sums=NO_SUMS)], job.step + steps
        self.coverage += coverage.sum(0)
        return Counts(*self._space.progress[:, DRAWN : DRAWN + 3].sum(0).tolist())

    def _run(self, job: Job, coverage: np.ndarray) -> int:
        self._space.progress[:] = 0
        job, self._is_listed = job._replace(is_listed=self._is_listed), True
        logs = tuple(self._drafts), tuple(self._logs)
        whole = Memory(self._works, self._space, self._listing, self._dealing, *logs, coverage)
        return run_job(whole, self._model, self._tables, job)

    def _make_room(self, fault: int) -> None:
        if fault == places.TOO_MANY_ROUNDS:
            raise too_many_collisions(self._model, self._space.bounds[places.LAYERS])
        if fault == places.TOO_MANY_HITS:
            raise too_many_hits(self._model)
        if fault == places.PARTICLES_FULL:
            self._allocate(2 * self._room)
            return
        is_filed, kind = divmod(int(self._space.status[places.FULL_LOG]), 3)
        logs = self._logs if is_filed else self._drafts
        old, events = logs[kind], 2 * len(logs[kind].when) + 1024 * self._parts
        size = events * (8 + old.tags.strides[0] + old.values.strides[0])
        memory.require(size, torch.device("cpu"), "The events of a step", "Use a smaller dt.")
        logs[kind] = self._new_log(kind, events)

    def state(self) -> State:
        rows, labels = self._present()
        parts = rows[: self._model.layout.earned], labels[OF_SPECIES], labels[IDENTITY]
        return State(self._step, *(torch.from_numpy(array.copy()) for array in parts))

    def earned(self) -> tuple[Tensor, Tensor]:
        rows, labels = map(torch.from_numpy, self._present())
        return rows[self._model.layout.earned], labels[OF_SPECIES]

    def record(self) -> Record:
        status, numbers = self._space.status, torch.from_numpy(self._present()[1][NUMBER])
        probes, collisions, hits = (
            Log(*map(torch.from_numpy, log.take(slice(count))))
            for log, count in zip(self._logs, status[LOGGED:], strict=True)
        )
        return Record(probes, collisions, hits, int(status[BORN]), numbers)
