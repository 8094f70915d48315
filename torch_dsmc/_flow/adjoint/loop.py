"""The backward pass: run each segment again with a record, sweep ψ through it, add up scores."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._physics.law import SHARE
from ..._support.tensors import upload
from ..checks.advice import LeadIn
from ..checks.sparse_cells import warn_if_masses_are_biased, warn_if_tails_are_sparse
from ..events.log import EARNED, KIND, LEFT, log_widths
from ..events.rounds import is_tallied_late
from ..run.census import Census
from ..run.forward import BUDGET, Checkpoint
from ..run.plan import Numbers, Plan
from ..run.problem import Backend, Counts, State, Tallies
from ..walls.table import VARIANCE
from .chain import Baton, Link
from .earnings import Earnings
from .hit_groups import HitGroups
from .scores import Scores
from .sweep import Sweep, Weights
from .thin_gas import ThinGas, thin_reservoirs
from .tuning import SEGMENT_SHARE


def run_backward(
    plan: Plan,
    backend: Backend,
    checkpoints: list[Checkpoint],
    census: Census,
    link: Link,
    prices: Tallies,
    final: Tensor | None,
    wanted: Numbers,
) -> tuple[Tensor, Numbers]:
    """The gradients of the first weights and of the `wanted` numbers.

    `prices` is the loss's gradient by each window's sums, and `final` that by the last weights.
    """
    last = checkpoints[-1].state
    final = torch.zeros(len(last.species), device="cpu").double() if final is None else final
    scale = _scale(plan, census, prices, final)
    if not math.isfinite(scale):
        nowhere = torch.full((len(checkpoints[0].state.species),), math.nan, device="cpu").double()
        return nowhere, Numbers(*(torch.from_numpy(x * math.nan) for x in plan.values))
    first, prices = checkpoints[0].state, Tallies(*(part / scale for part in prices))
    states, earns = [point.state for point in checkpoints], any(part.any() for part in prices)
    baton = link.receive(final * plan.weight, scale, states, earns)
    earnings, final = Earnings(plan.windows, prices), final * (plan.weight / scale)
    rows, thin = thin_reservoirs(plan, census, goes_on=bool(final.any())), None
    if wanted.thin_weight or (wanted.surroundings and rows.any()):
        thin = ThinGas(plan, backend, census, baton.fits, rows, first, earnings)
    weightless = thin.molecules if thin and thin.molecules.collisions else None
    adjoint = _Adjoint(plan, backend, census, first, baton, earnings, wanted)
    adjoint.start(final, last.species)
    for begin, end in adjoint.segments(checkpoints, fine=weightless is not None):
        later = baton.fits.coefficients.clone() if weightless else None
        adjoint.take_back(begin, end)
        if weightless:
            weightless.credit(begin.state.step, end.state.step, later)
    adjoint.lead_in.judge(link.steps_before)
    baton.growth.judge(census)
    if wanted.masses and baton.haste:
        warn_if_masses_are_biased(plan, census)
    if (wanted.coefficients or wanted.log_rate) and baton.fits.has_heavy_tails:
        warn_if_tails_are_sparse(census)
    gradients = adjoint.scores.finish()
    if thin:
        thin.replace_gradients(gradients, final)
    gradients = Numbers(*(None if x is None else x * scale for x in gradients))
    psi = adjoint.whole_psi(first.species)
    link.hand_on(baton, psi * scale)
    return psi * (scale / plan.weight), gradients


def _scale(plan: Plan, census: Census, prices: Tallies, final: Tensor) -> float:
    """A power of two near a particle's earnings. In SI units they may not fit float32."""
    speed = census.flight / plan.model.dt + np.abs(plan.model.centre).max()
    speed = max(speed, np.sqrt(plan.values.surroundings[..., VARIANCE].max(initial=0))) or 1.0
    energy = speed**2 * plan.model.masses.max()
    cell_terms = np.r_[
        speed ** np.repeat(range(4), [1, 3, 6, 3]), energy * speed ** np.repeat([0, 1], [2, 3])
    ]
    angular = [speed * max(plan.grid.size, default=0)] * 3
    face_terms = np.r_[speed ** np.array([0, 1, 1, 1, 2]), energy, angular, 1]
    sizes = [
        np.abs(part * terms[: part.shape[-1]]).max(initial=0)
        for part, terms in zip(prices, (cell_terms, face_terms), strict=True)
    ]
    largest = np.max([*sizes, np.abs(final.numpy()).max(initial=0) * plan.weight])
    return 2.0 ** math.frexp(largest)[1] if np.isfinite(largest) else math.nan


class _Adjoint:
    """In a closed box, what all particles of a species share of ψ grows with the window and
    affects no score. It is kept apart as `_offset`, so that the fit need not chase it."""

    def __init__(
        self,
        plan: Plan,
        backend: Backend,
        census: Census,
        first: State,
        baton: Baton,
        earnings: Earnings,
        wanted: Numbers,
    ) -> None:
        self._plan, self._backend, self._earnings = plan, backend, earnings
        self._like, self._origin = first.rows, first.step
        self._closed = not plan.model.is_open
        self._fits, self._probing, self._growth = baton.fits, baton.probing, baton.growth
        self._stepper = backend.Stepper(plan.model, plan.tables, self._like, self._probing)
        self._groups = HitGroups(plan, census, self._like)
        self._offset = np.zeros(len(plan.names))
        self.scores = Scores(plan, census, self._fits, wanted)
        self.lead_in = LeadIn(plan, any(wanted))

    def start(self, psi: Tensor, species: Tensor) -> None:
        self._offset = self._shared(psi, species.cpu())
        self._psi = (
            (psi - torch.from_numpy(self._offset)[species.cpu()])
            .to(self._like.dtype)
            .to(self._like.device)
        )
        self._is_zero = not psi.any()

    def whole_psi(self, species: Tensor) -> Tensor:
        return self._psi.cpu().double() + torch.from_numpy(self._offset)[species.cpu()]

    def _shared(self, values: Tensor, species: Tensor) -> np.ndarray:
        count = len(self._offset)
        if not self._closed or not len(values):
            return np.zeros(count)
        if count == 1:
            return np.array([values.cpu().numpy().mean(dtype=np.float64)])
        kinds = species.cpu().numpy()
        totals = np.bincount(kinds, values.cpu().numpy(), count)
        return totals / np.bincount(kinds, minlength=count).clip(1)

    def _events(self, begin: Checkpoint, end: Checkpoint) -> tuple[int, int, int]:
        moves = (end.state.step - begin.state.step) * max(
            len(begin.state.species), len(end.state.species)
        )
        probes = int(2 * self._probing.share * moves)
        return probes, end.counts.real - begin.counts.real, end.counts.hits - begin.counts.hits

    def segments(
        self, checkpoints: list[Checkpoint], fine: bool
    ) -> Iterator[tuple[Checkpoint, Checkpoint]]:
        """From the last to the first. One whose record would be too large is halved.

        With `fine`, so is one that is long beside the steps until a window's end or the run's.
        """
        plan, stack = self._plan, list(checkpoints)
        number = self._like.element_size()
        sizes = [8 + 4 * tags + number * values for tags, values in log_widths(plan.model.layout)]
        ends = self._origin + np.r_[plan.windows.ends, max(plan.steps, 1)]
        while len(stack) > 1:
            begin, end = stack[-2:]
            steps = end.state.step - begin.state.step
            remaining = ends[np.searchsorted(ends, begin.state.step, "right")] - begin.state.step
            is_coarse = fine and steps > SEGMENT_SHARE * remaining
            if steps > 1 and (is_coarse or np.dot(self._events(begin, end), sizes) > BUDGET):
                stepper = self._backend.Stepper(plan.model, plan.tables, self._like, None)
                stepper.load(begin.state)
                counts: Counts = stepper.advance(steps // 2)
                stack.insert(-1, Checkpoint(stepper.state(), begin.counts.plus(counts)))
            else:
                yield begin, stack.pop()

    def take_back(self, begin: Checkpoint, end: Checkpoint) -> None:
        first, last = begin.state.step - self._origin, end.state.step - self._origin
        self.lead_in.look(last, end.state, self._psi)
        if self._is_zero and self._plan.windows.ends[-1] <= first and first:
            self._psi = self._like.new_zeros(len(begin.state.species))
            return
        self._is_zero = False
        self._stepper.load(begin.state, self._events(begin, end))
        common = self._replay(first, last)
        record, (earned, species) = self._stepper.record(), self._stepper.earned()
        record = record._replace(hits=self._groups.in_order(record.hits))
        on_device = upload(common, earned)
        psi = earned.new_zeros(record.born)
        psi[record.survivors] = self._psi + earned - on_device[-1][species]

        stride, real = self.scores.stride, len(record.collisions.when)
        found = Weights(
            stride=stride,
            collisions=psi.new_empty(real),
            potentials=psi.new_empty(stride and -(-real // stride), 2, self._fits.right.shape[-1]),
            hits=psi.new_empty(len(record.hits.when), 2),
        )
        groups = self._groups.of(record.hits)
        shares = upload(self._plan.model.laws[:, SHARE], psi)
        self._backend.sweep(Sweep(*record[:3], psi, on_device, shares, self._fits, groups, found))
        self.scores.add(record, found)
        level = self._fits.level
        self._psi = psi[: len(begin.state.species)] - level[begin.state.species]
        self._offset = self._offset + common[-1] + level.cpu().numpy()
        level.zero_()
        self._growth.earn(earned)
        self._growth.earn(record.hits.values[record.hits.tags[:, KIND] == LEFT, EARNED])
        self._growth.look(self._psi, found.collisions, last - first)
        if not first:
            self.lead_in.look(0, begin.state, self._psi)
            self._earn_at_start(begin)

    def _replay(self, first: int, last: int) -> np.ndarray:
        """Returns what each species shares of the earnings, at each step's collisions and last."""
        windows, takes_turns = self._plan.windows, self._plan.model.takes_turns
        starts = windows.ends - windows.length
        cuts = np.unique(np.r_[starts, starts + 1, windows.ends, last])
        common, step = np.zeros((last - first + 1, len(self._offset))), first
        for stop in cuts[(cuts > first) & (cuts <= last)].tolist():
            prices = self._earnings.between(step, stop)
            self._stepper.advance(stop - step, prices=prices)
            before, after = common[step - first], self._shared(*self._stepper.earned())
            earning_steps = np.arange(stop - step)
            if len(prices.cells):
                earning_steps += ~is_tallied_late(self._origin + step + earning_steps, takes_turns)
            shares = earning_steps[:, None] / (stop - step)
            common[step - first : stop - first] = before + (after - before) * shares
            common[stop - first] = (
                self._shared(*self._stepper.earned()) if self._earn_at_end(stop) else after
            )
            step = stop
        return common

    def _earn_at_end(self, step: int) -> bool:
        """From the present state, if a window ends with it. Returns whether anything was earned."""
        prices = self._earnings.at_end_of(step)
        if len(prices.cells):
            self._stepper.advance(0, prices=prices)
        return len(prices.cells) > 0

    def _earn_at_start(self, begin: Checkpoint) -> None:
        if self._plan.windows.ends[0] == 0:
            self._stepper.load(begin.state)
            self._earn_at_end(0)
            self._psi = self._psi + self._stepper.earned()[0]
