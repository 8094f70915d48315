"""Observers for `on_step`. They only watch: the run is the same without them."""

import copy
import math
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from torch import Tensor, nn

from .._flow.result import FlowStep
from .._relaxation.problem import StepInfo
from .._support import checks
from .._support.checks import Number
from . import training_log
from .flow_log import FlowLog
from .relaxation_log import RelaxationLog


class ProgressBar:
    """Shows the steps of each run, of `dsmc` or a `Flow`. Keyword arguments go to `tqdm`.

    >>> v = td.dsmc(torch.randn(100, 3), td.PowerLaw(), dt=0.01, steps=5, on_step=td.ProgressBar())
    """

    def __init__(self, **tqdm_options: Any) -> None:
        self._options: dict[str, Any] = {"desc": "DSMC", "unit": "step"} | tqdm_options
        self._bar: Any = None

    def __call__(self, info: StepInfo | FlowStep) -> None:
        if info.step == 1:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=info.steps, **self._options)
        self._bar.set_postfix(collisions=info.real_collisions, refresh=False)
        self._bar.update()
        if info.step == info.steps:
            self._bar.close()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_bar": None}

    def __repr__(self) -> str:
        return "ProgressBar()"


class _Clock:
    """Physical time as TensorBoard's step, which is an integer: in units of a power of 1000."""

    def __init__(self) -> None:
        self.unit, self._start, self._now = 0.0, 0.0, 0.0

    def advance(self, info: StepInfo | FlowStep) -> tuple[int, int]:
        """The step's beginning and end. A second run continues the first."""
        time = float(info.time.mean()) if isinstance(info.time, Tensor) else info.time
        if not self.unit:  # The first step is at least 10 units.
            self.unit = 1000.0 ** math.floor(math.log10(time or 1) / 3 - 0.333)
        if info.step == 1:
            self._start = self._now
        before, self._now = self._now, self._start + time
        return round(before / self.unit), round(self._now / self.unit)


class TensorBoardMonitor:
    """Logs runs, and the training around them.

    As `on_step` it logs against the solver's step, and a second run continues the first. In a
    training loop, use `on_step=monitor.at(step)` and `monitor.log_training(step, ...)`.

    Of `dsmc`: temperatures, conservation drift, collision counts and velocity histograms.
    Temperatures are averaged over a batch, and drifts are its worst.

    Of a `Flow`: wall fluxes, counts and means over the box, and pictures of the fields: profiles
    along one axis, images of two, and the middle layer in z of three. Each is a mean over the
    steps since the one before.

    Args:
        log: A `SummaryWriter` or a folder. By default, a new folder in `logs/`.
        mass: For `dsmc`, as for `temperature`; in a mixture, `mixture.mass[species]`.
        tag: What every tag begins with. By default, "relaxation", "flow" or "training".
        histogram_every: For `dsmc`, the steps between histograms, or None for none.
        every: For a flow, the steps between numbers. By default 1/50 of the run, and at least 10.
        image_every: Those between pictures. By default 1/10 of the run, and at least 100.
    """

    # Older pickles lack these.
    _every: int | None = None
    _image_every: int | None = None
    _clock: _Clock | None = None

    def __init__(
        self,
        log: Any = None,
        *,
        mass: Number | None = None,
        tag: str | None = None,
        histogram_every: int | None = 1,
        every: int | None = None,
        image_every: int | None = None,
    ) -> None:
        periods = {"histogram_every": histogram_every, "every": every, "image_every": image_every}
        for name, period in periods.items():
            if period is not None:
                checks.whole_number(name, period, least=1)
        if log is None:
            log = Path("logs") / f"{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}"
        self._owns_writer = isinstance(log, str | os.PathLike)
        self._folder = os.fspath(log) if self._owns_writer else log.get_logdir()
        self._writer: Any = None if self._owns_writer else log
        self._mass = mass.detach() if isinstance(mass, Tensor) else mass
        self._tag, self._histogram_every = tag, histogram_every
        self._every, self._image_every = every, image_every
        self._next_step = 0
        self._log: Any = None  # of the current run

    def __call__(self, info: StepInfo | FlowStep) -> None:
        writer, is_flow = self._open(), isinstance(info, FlowStep)
        tag = self._prefix("flow" if is_flow else "relaxation")
        if self._clock is None:
            start, end = self._count_step(info)
        else:
            start, end = self._clock.advance(info)
            tag = f"time in {self._clock.unit:g}: {tag}"
        if info.step == 1:
            self._log = self._begin(info, tag, start)
        self._log.write(info, writer, tag, end)
        if info.step == info.steps:
            writer.flush()
            if self._clock is not None:  # Nobody keeps what `at` returns, to close it later.
                self.close()

    def at(self, step: int) -> "TensorBoardMonitor":
        """An `on_step` for the run at this step of the optimiser, which logs against physical time.

        Each step is a run of its own in TensorBoard, so their curves lie over each other. The
        tags name the unit of the axis, as in "time in 0.001". A batch is shown at its mean time.
        """
        step = checks.whole_number("step", step, least=0)
        monitor = copy.copy(self)
        monitor._folder = os.path.join(self._folder, f"step_{step:05d}")
        monitor._clock = _Clock()
        return monitor

    def log_training(
        self,
        step: int,
        loss: Number | Mapping[str, Number],
        model: nn.Module | Mapping[str, Tensor] | None = None,
        *,
        state: Tensor | None = None,
        target: Tensor | None = None,
    ) -> None:
        """Log against the optimiser's step. Call it between `backward` and `optimiser.step()`.

        Args:
            step: The optimiser's.
            loss: One number, or several by name.
            model: A module, or tensors by name. Their values and gradients are logged: entry by
                entry up to 8, and else as norms.
            state: Particles (..., N, d). The distributions of up to 6 components are drawn.
            target: Particles of any number, whose distributions are drawn behind those.
        """
        step, tag = checks.whole_number("step", step, least=0), self._prefix("training")
        if state is None and target is not None:
            raise ValueError("target is drawn behind the current particles. Pass those as state=.")
        writer, scalars = self._open(), dict(training_log.losses(loss))
        if model is not None:
            scalars.update(training_log.parameters(model))
        for name, value in scalars.items():
            writer.add_scalar(f"{tag}_{name}", value, step)
        if state is not None:
            for name, image in training_log.distributions(state, target):
                writer.add_image(f"{tag}_{name}", image, step, dataformats="HWC")
        writer.flush()

    def _open(self) -> Any:
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(self._folder)
        return self._writer

    def _prefix(self, default: str) -> str:
        return default if self._tag is None else self._tag

    def _count_step(self, info: StepInfo | FlowStep) -> tuple[int, int]:
        """The step's beginning and end. In `dsmc`, each initial state has a place of its own."""
        if info.step == 1 and isinstance(info, StepInfo) and self._next_step:
            self._next_step += 1
        self._next_step += 1
        return self._next_step - 1, self._next_step

    def _begin(self, info: StepInfo | FlowStep, tag: str, place: int) -> Any:
        if isinstance(info, FlowStep):
            return FlowLog(info.steps, self._every, self._image_every)
        log = RelaxationLog(info.initial_velocities, self._mass, self._histogram_every)
        log.write_state(info.initial_velocities, 0, self._writer, tag, place)
        return log

    def close(self) -> None:
        """Close the writer, unless it was passed in."""
        if self._owns_writer and self._writer is not None:
            self._writer.close()
            self._writer = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        """A writer cannot be copied, so a copy opens its own in the same folder."""
        return self.__dict__ | {"_writer": None, "_owns_writer": True, "_log": None}

    def __repr__(self) -> str:
        return f"TensorBoardMonitor({self._folder!r})"
