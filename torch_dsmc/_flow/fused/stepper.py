"""Hold a state for the compiled time loop, and give the loop more memory when it asks."""

import numpy as np
import torch
from torch import Tensor

from ..._compile.jit import scratch
from ..._compile.threads import run_together
from ..._physics.packing import Tables
from ..._support import memory
from ..geometry.faces import OPEN
from ..run.problem import (
    NO_SUMS,
    NONE,
    Counts,
    Log,
    Model,
    Probing,
    Record,
    State,
    Sums,
    Tallies,
    log_widths,
    too_many_collisions,
    too_many_hits,
)
from . import space as places
from .space import BORN, BUFFER, DRAWN, FAULT, KINDS, LOGGED, NUMBERS, PARTICLES, Space
from .steps import CLAIMS, Job, run_steps

# Below this, a further thread costs more in waiting and in moved cache lines than it saves.
_PARTICLES_PER_PART = 8192

# A job that runs out of room repeats the earlier ones. So the state is kept after so many steps.
_MOST_REPEATED = 64


class Stepper:
    def __init__(self, model: Model, tables: Tables, like: Tensor, probing: Probing | None) -> None:
        self._model, self._tables, self._probing = model, tables, probing
        self._real, self._widths = model.laws.dtype, log_widths(model)
        self._logs = [self._new_log(kind, 0) for kind in range(3)]
        self._parts = self._room = 0
        self.coverage = np.zeros((2, len(tables.tabulated)), np.int64)

    def load(self, state: State, expected: tuple[int, int, int] = (0, 0, 0)) -> None:
        count, is_open = len(state.species), OPEN in self._model.faces.kinds
        if not self._parts or count > self._room:
            self._allocate(count + is_open * (count // 8 + 1024))
        for kind, events in enumerate(expected):
            if events > len(self._logs[kind].when):
                self._logs[kind] = self._new_log(kind, events + events // 8)
        self._start, self._step, self._is_listed = state, state.step, False
        self._jobs: list[Job] = []  # since the start; their sums are left out
        space = self._space
        space.status[:] = 0
        space.status[PARTICLES] = space.status[BORN] = count
        space.rows[0, :-1, :count], space.labels[0, KINDS, :count] = state.rows, state.species
        if self._probing:
            space.rows[0, -1, :count], space.labels[0, NUMBERS, :count] = 0, np.arange(count)

    def _allocate(self, room: int) -> None:
        model, rows = self._model, self._widths[0][1] - 1 + len(self._model.cells)
        self._room = room = (room + 1023) // 1024 * 1024 + 80  # Rows must not share cache sets.
        keys = int(model.cells.prod()) * len(model.masses)
        self._parts = parts = max(min(torch.get_num_threads(), room // _PARTICLES_PER_PART), 1)
        memory.require(
            room * (2 * rows * self._real.itemsize + 28) + 4 * keys * parts,
            torch.device("cpu"),
            f"Room for {room} particles",
            "Fill with fewer particles, or lower the reservoirs' density.",
        )
        self._space = Space(
            rows=scratch(self._real, 2 * rows * room).reshape(2, rows, room),
            labels=np.zeros((2, 2, room), np.int32),
            keys=np.empty(room, np.uint32),
            ranks=np.empty(room, np.uint32),
            order=np.zeros(room + places.AHEAD, np.uint32),
            counts=np.empty((parts, keys + 16), np.uint32),
            starts=np.empty(keys + 1, np.uint32),
            reach=np.zeros((parts + 1, 8)),
            status=np.zeros(LOGGED + 3, np.int64),
            progress=np.zeros((parts, 16), np.int64),
            coverage=np.zeros((parts, *self.coverage.shape), np.int64),
        )
        self._works = scratch(places.work_record(self._real), parts)
        # Pages that stay untouched cost nothing.
        each = (room // parts + 1024) // (1 if self._probing else 4)
        self._drafts = [self._new_log(kind, parts * each) for kind in range(3)]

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
        job = Job(self._step, steps, in_record, probing, sums, prices)
        earlier, waiting = self._jobs, [job]
        while waiting:
            if fault := self._run(waiting.pop(0)):  # Make room, and do it all again.
                self._make_room(fault)
                self.load(self._start)
                waiting = [*earlier, job]
                for array in job.sums:
                    array[:] = 0
        self._jobs, self._step = [*earlier, job._replace(sums=NO_SUMS)], job.step + steps
        self.coverage += self._space.coverage.sum(0)
        return Counts(*self._space.progress[:, DRAWN : DRAWN + 3].sum(0).tolist())

    def _run(self, job: Job) -> int:
        space = self._space
        space.progress[:] = space.coverage[:] = 0
        counters = np.zeros(CLAIMS + 8 * self._parts, np.int64)
        logs = tuple(self._drafts), tuple(self._logs)
        arguments = self._works, space, self._model, self._tables, job, self._is_listed, *logs
        if self._parts == 1:
            run_steps(counters, *arguments)
        else:
            space.status[FAULT] = -1  # Any compiling happens here, where Ctrl-C can stop it.
            run_steps(counters.copy(), *arguments)
            space.status[FAULT] = 0
            run_together(self._parts, lambda: run_steps(counters, *arguments))
        self._is_listed = True
        return int(space.status[FAULT])

    def _make_room(self, fault: int) -> None:
        if fault == places.TOO_MANY_ROUNDS:
            raise too_many_collisions(self._model, self._space.reach[-1, 1])
        if fault == places.TOO_MANY_HITS:
            raise too_many_hits(self._model)
        if fault == places.PARTICLES_FULL:
            self._allocate(2 * self._room)
            return
        is_filed, kind = divmod(int(self._space.status[places.NEEDED]), 3)
        logs = self._logs if is_filed else self._drafts
        old, events = logs[kind], 2 * len(logs[kind].when) + 1024 * self._parts
        size = events * (8 + old.tags.strides[0] + old.values.strides[0])
        memory.require(size, torch.device("cpu"), "The events of a step", "Use a smaller dt.")
        logs[kind] = self._new_log(kind, events)

    def state(self) -> State:
        rows, labels = self._present()
        copies = (torch.from_numpy(array.copy()) for array in (rows[:-1], labels[KINDS]))
        return State(self._step, *copies)

    def earned(self) -> tuple[Tensor, Tensor]:
        rows, labels = self._present()
        return torch.from_numpy(rows[-1]), torch.from_numpy(labels[KINDS])

    def record(self) -> Record:
        status = self._space.status
        probes, collisions, hits = (
            Log(*map(torch.from_numpy, log.take(slice(count))))
            for log, count in zip(self._logs, status[LOGGED:], strict=True)
        )
        return Record(
            probes,
            collisions,
            hits,
            int(status[BORN]),
            torch.from_numpy(self._present()[1][NUMBERS]),
        )
