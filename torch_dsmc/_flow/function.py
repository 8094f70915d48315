"""The autograd Functions of a flow. Gradients pass through statistical weights only."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._compile.fallback import Backends
from .._support.functions import FirstOrderFunction, slices, stack_results
from .advice import advise
from .backward import run_backward
from .forward import Checkpoint, Outcome, Reporter, run_forward
from .gas import NO_VMAP
from .plan import Numbers, Plan
from .problem import Backend, State, Tallies
from .scores.exchange import warn_if_frozen


@dataclass
class Call:
    """What is not a tensor. The forward run fills in the last two."""

    plan: Plan
    backends: Backends
    first_step: int
    keep: bool
    report: Reporter | None
    backend: Any = None
    outcome: Any = None


class Simulation(FirstOrderFunction):
    """Returns each window's sums over cells and faces, the last weights, and the states."""

    @staticmethod
    def forward(call: Call, rows: Tensor, species: Tensor, weight: Tensor, *_: Tensor) -> Any:
        def run(backend: Backend) -> Outcome:
            call.backend, start = backend, State(call.first_step, rows.detach(), species)
            return run_forward(call.plan, backend, start, call.keep, call.report)

        with torch.autocast(rows.device.type, enabled=False):
            outcome = call.backends.run(run)
        advise(call.plan, outcome.census)
        states = [point.state for point in outcome.checkpoints[call.keep :]]
        # The states travel as outputs, so that autograd frees them after `backward`.
        skeleton = [
            Checkpoint(State(p.state.step, None, None), p.counts) for p in outcome.checkpoints
        ]  # type: ignore[arg-type]
        call.outcome = outcome._replace(checkpoints=skeleton)
        sums = (torch.from_numpy(blocks.sum(1)) for blocks in outcome.blocks)
        last = weight.new_full((len(states[-1].species),), call.plan.weight)
        return *sums, last, *(tensor for state in states for tensor in state[1:])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.call = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[3:])
        ctx.save_for_backward(*inputs[1:3], *output[3:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        wanted: Any = _Wanted(Numbers(*ctx.needs_input_grad[4:]))
        gradients = _AdjointSimulation.apply(ctx.call, wanted, *cotangents[:3], *ctx.saved_tensors)
        return None, None, None, *gradients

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
        *states: Tensor,
    ) -> Any:
        plan, outcome = call.plan, call.outcome
        checkpoints = [
            Checkpoint(State(point.state.step, rows.detach(), species), point.counts)
            for point, rows, species in zip(
                outcome.checkpoints, states[::2], states[1::2], strict=True
            )
        ]
        prices = Tallies(*plan.tallies(len(plan.windows.ends)))
        for price, cotangent in zip(prices, (cells, faces), strict=True):
            if cotangent is not None:
                price += cotangent.detach().resolve_neg().numpy()
        final = None if last is None else last.detach().resolve_neg()
        with torch.autocast(states[0].device.type, enabled=False):
            weights, numbers = run_backward(
                plan, call.backend, checkpoints, outcome.census, prices, final, wanted.numbers
            )
        for species in plan.vibrations_tracked:
            warn_if_frozen(plan, outcome.census, species)
        return weights, *numbers

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> Any:
        calls = slices(info.batch_size, in_dims, inputs)
        return stack_results([_AdjointSimulation.apply(*call) for call in calls])
