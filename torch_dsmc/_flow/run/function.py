"""The autograd Functions of a flow. Gradients pass through statistical weights only."""

from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from ..._compile.fallback import Backends
from ..._support.functions import FirstOrderFunction, readable, slices, stack_results
from ..adjoint.chain import Link, with_link
from ..adjoint.loop import run_backward
from ..adjoint.scores.exchange import warn_if_frozen
from ..checks.advice import advise
from .census import Census
from .forward import Checkpoint, Outcome, Reporter, run_forward
from .gas import NO_VMAP
from .plan import Numbers, Plan, require_room_for_prices
from .problem import Backend, Counts, State, Sums, Tallies


@dataclass
class Call:
    """All of a run but its tensors."""

    plan: Plan
    backends: Backends
    first_step: int
    keep: bool  # checkpoints, for a gradient
    report: Reporter | None
    earlier: Link | None  # the run that it continues

    # The forward run fills these in.
    backend: Backend = field(init=False)
    blocks: Sums = field(init=False)
    census: Census = field(init=False)
    link: Link = field(init=False)  # only with `keep`
    marks: list[tuple[int, Counts]] = field(init=False)  # the step and counts of each checkpoint


def simulate(
    call: Call, start: State, weight: Tensor, numbers: Numbers
) -> tuple[list[Tensor], State, Tensor]:
    """Each window's sums over cells and over faces, the final state, and its weights."""
    outputs = _Simulation.apply(
        call, start.rows, start.species, start.identities(), weight, *numbers
    )
    cells, faces, final_weight, *_, rows, species, identity = outputs
    final = State(start.step + call.plan.steps, rows, species, identity)
    return [cells, faces], final, with_link(final_weight, call.link) if call.keep else final_weight


class _Simulation(FirstOrderFunction):
    """The checkpoints' states are outputs too, so that autograd frees them after `backward`."""

    @staticmethod
    def forward(
        call: Call, rows: Tensor, species: Tensor, identity: Tensor, weight: Tensor, *_: Tensor
    ) -> Any:
        start = State(call.first_step, rows.detach(), species, identity)

        def run(backend: Backend) -> Outcome:
            call.backend = backend
            return run_forward(call.plan, backend, start, call.keep, call.report)

        with torch.autocast(rows.device.type, enabled=False):
            outcome = call.backends.run(run)
        call.blocks, call.census, call.report = outcome.blocks, outcome.census, None
        call.marks = [(point.state.step, point.counts) for point in outcome.checkpoints]
        if call.keep:
            end = outcome.checkpoints[-1].state
            call.link = Link(call.plan, call.census, start, end, call.earlier)
        advise(call.plan, call.census)

        cells, faces = (torch.from_numpy(blocks.sum(1)) for blocks in call.blocks[:2])
        later = outcome.checkpoints[1:] if call.keep else outcome.checkpoints  # The first is input.
        final_weight = weight.new_full((len(later[-1].state.species),), call.plan.weight)
        states = [tensor for state, _ in later for tensor in state[1:]]
        return cells, faces, final_weight, *states

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.call, *start = inputs[:4]
        states = output[3:]
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*states)
        ctx.save_for_backward(output[1], *start, *states)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        if all(cotangent is None for cotangent in cotangents[:3]):
            return (None,) * len(ctx.needs_input_grad)
        wanted = _Wanted(Numbers(*ctx.needs_input_grad[5:]))
        gradients = _AdjointSimulation.apply(ctx.call, wanted, *cotangents[:3], *ctx.saved_tensors)
        return None, None, None, None, *gradients

    @staticmethod
    def vmap(*_: Any) -> Any:
        raise NotImplementedError(NO_VMAP)


@dataclass(frozen=True)
class _Wanted:
    """Hides the flags from the transforms."""

    numbers: Numbers


class _AdjointSimulation(FirstOrderFunction):
    @staticmethod
    def forward(
        call: Call,
        wanted: _Wanted,
        cells: Tensor | None,
        faces: Tensor | None,
        last: Tensor | None,
        result: Tensor,
        *states: Tensor,
    ) -> Any:
        """`result` is any output of the run. It is unused, but makes a second derivative raise."""
        plan = call.plan
        parts = zip(call.marks, states[::3], states[1::3], states[2::3], strict=True)
        checkpoints = [
            Checkpoint(State(step, rows.detach(), species, identity), counts)
            for (step, counts), rows, species, identity in parts
        ]
        require_room_for_prices(plan)
        prices = Tallies(*plan.sums(len(plan.windows.ends))[:2])
        for price, cotangent in zip(prices, (cells, faces), strict=True):
            if cotangent is not None:
                price += readable(cotangent).numpy()
        final = None if last is None else readable(last)

        def run(backend: Backend) -> tuple[Tensor, Numbers]:
            # Only the forward run's stepper repeats its random choices. Either sweep reads them.
            mixed: Any = SimpleNamespace(Stepper=call.backend.Stepper, sweep=backend.sweep)
            return run_backward(
                plan, mixed, checkpoints, call.census, call.link, prices, final, wanted.numbers
            )

        with torch.autocast(states[0].device.type, enabled=False):
            weights, numbers = call.backends.run(run)
        for species in plan.vibrations_tracked:
            warn_if_frozen(plan, call.census, species)
        return weights, *numbers

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> Any:
        calls = slices(info.batch_size, in_dims, inputs)
        return stack_results([_AdjointSimulation.apply(*call) for call in calls])
