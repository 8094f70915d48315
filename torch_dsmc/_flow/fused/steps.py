"""The stages of a step. Each is done for every part before the next begins."""

from typing import NamedTuple

import numpy as np

from ..._compile.jit import inline
from ..._physics.packing import Tables
from ..events.log import FIRST_HIT, HIT_LOG, STEP_SHIFT
from ..events.rounds import is_tallied_late, is_time_to_sort, rounds_in_layer
from ..run.problem import Model, Probing, Sums, Tallies
from . import cells, move, tally
from .collide import bound_rates, collide_cells
from .drafts import drafted, file_drafts
from .pairing import Share
from .space import BUFFER, MET, PARTICLES, REACH, Memory, Space, present

# Part 0 alone works in _STARTS and _CLOSE.
_COUNT, _STARTS, _LIST, _SORT, _CELLS, _MOVE, _CLOSE, _STAGES = range(8)


class Job(NamedTuple):
    step: int  # since the fill
    steps: int
    step_in_record: int  # negative without a record
    is_listed: bool  # as the job before has left the cells
    probing: Probing
    sums: Sums
    prices: Tallies


@inline
def stage_count(job: Job) -> int:
    """One more step is only begun, which lists the cells for a tally or for the next job."""
    return _STAGES * job.steps + _CELLS + 1


@inline
def take_stage(
    memory: Memory, model: Model, tables: Tables, job: Job, number: int, part: int
) -> None:
    (done, now), space, species = divmod(number, _STAGES), memory.space, len(model.masses)
    step, is_whole, is_recording = job.step + done, done < job.steps, job.step_in_record >= 0
    when = (job.step_in_record + done) << STEP_SHIFT if is_recording else -1
    work = memory.works[part]
    if now == _LIST and not part and is_whole:
        space.status[BUFFER] ^= _sorts(space, model, step)
    if now <= _LIST and job.is_listed and not done:
        pass
    elif now == _COUNT:
        cells.count_keys(work, space, memory.listing, part, model.mesh, model.layout, species)
    elif now == _STARTS and not part:
        cells.find_starts(space.starts, memory.listing)
        bound_rates(space, model.laws, model.channel, tables)
    elif now == _LIST:
        cells.list_particles(space, memory.listing, part)
    elif now == _SORT and is_whole and _sorts(space, model, step):
        cells.sort_particles(space, part, model.layout, species, is_recording)
    elif now == _CELLS and (is_whole or not job.steps):
        ends = cells.first_cell(space, part, species), cells.first_cell(space, part + 1, species)
        share = Share(part, *ends, species, rounds_in_layer(model.mesh.axes))
        is_late = is_whole and is_tallied_late(step, model.takes_turns)
        if not is_late:
            _tally_cells(space, share, model, job)
        if is_whole:
            collide_cells(memory, share, model, tables, job.probing, step, when)
        if is_late:
            _tally_cells(space, share, model, job)
    elif now == _MOVE:
        move.move(work, space, part, model, memory.drafts[HIT_LOG], step, when)
    elif now == _CLOSE and not part:
        _close_step(memory, model, job, step, when)


@inline
def _sorts(space: Space, model: Model, step: int) -> bool:
    flight = np.sqrt(space.bounds[REACH]) * model.dt / model.mesh.size[0]
    return len(space.starts) > 2 and is_time_to_sort(step, space.status[PARTICLES], flight)


@inline
def _tally_cells(space: Space, share: Share, model: Model, job: Job) -> None:
    first, last, layout = share.first, share.last, model.layout
    if len(job.sums.cells):
        tally.tally_cells(space, first, last, model.centre, model.masses, layout, job.sums)
    if len(job.prices.cells):
        keys = first * share.species, last * share.species
        tally.earn_in_cells(space, *keys, model.centre, layout, job.prices.cells)


@inline
def _close_step(memory: Memory, model: Model, job: Job, step: int, when: int) -> None:
    space, hits, layout = memory.space, memory.drafts[HIT_LOG], model.layout
    if model.is_open:
        move.let_in(memory.works[0], space, model, hits, step, when)
    for part in range(len(space.progress)):
        space.progress[part, MET] += space.progress[part, HIT_LOG]
        if len(job.sums.faces) or len(job.prices.faces):
            first, last = drafted(space, hits, part, HIT_LOG)
            amounts = job.sums.faces, job.prices.faces, present(space)[0][layout.earned]
            tally.tally_hits(hits, first, last, len(model.masses), layout, *amounts)
    if model.is_open:
        move.remove_leavers(space, hits)
    for log in range(len(memory.logs)):
        if when >= 0:
            file_drafts(space, memory.drafts[log], memory.logs[log], log, when + FIRST_HIT)
        space.progress[:, log] = 0
