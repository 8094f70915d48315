"""Observers for `on_step`. They only watch: the run is the same without them."""

import math
import os
import time
from pathlib import Path
from typing import Any, Self

from torch import Tensor

from .._flow.result import FlowStep
from .._relaxation.problem import StepInfo
from .._support import checks
from .._support.checks import Number
from . import moments
from .flow_log import FlowLog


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


class TensorBoardMonitor:
    """Logs a run. A second run continues on the same step axis.

    Of `dsmc`: temperatures, conservation drift, collision counts and velocity histograms.
    Temperatures are averaged over a batch, and drifts are its worst.

    Of a `Flow`: wall fluxes, counts and means over the box, and pictures of the fields: profiles
    along one axis, images of two, and the middle layer in z of three. Each is a mean over the
    steps since the one before.

    Args:
        log: A `SummaryWriter` or a folder. By default, a new folder in `logs/`.
        mass: For `dsmc`, as for `temperature`; in a mixture, `mixture.mass[species]`.
        tag: What every tag begins with. By default, "relaxation" or "flow".
        histogram_every: For `dsmc`, the steps between histograms, or None for none.
        every: For a flow, the steps between numbers. By default 1/50 of the run, and at least 10.
        image_every: Those between pictures. By default 1/10 of the run, and at least 100.
    """

    # Older pickles lack these.
    _every: int | None = None
    _image_every: int | None = None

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
        self._start: tuple[Tensor, Tensor] | None = None

    def __call__(self, info: StepInfo | FlowStep) -> None:
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(self._folder)
        if isinstance(info, FlowStep):
            self._log_flow(info)
        else:
            self._log_relaxation(info)
        if info.step == info.steps:
            self._writer.flush()

    def _log_flow(self, info: FlowStep) -> None:
        if info.step == 1:
            self._flow_log = FlowLog(info.steps, self._every, self._image_every)
        self._next_step += 1
        self._flow_log.write(info, self._writer, self._prefix("flow"), self._next_step)

    def _prefix(self, default: str = "relaxation") -> str:
        return default if self._tag is None else self._tag

    def _log_relaxation(self, info: StepInfo) -> None:
        if info.step == 1:
            self._start = None
            self._log_state(info.initial_velocities, 0)
        self._scalar(
            "collisions/acceptance_rate", info.real_collisions / max(info.virtual_collisions, 1)
        )
        self._scalar("collisions/real", info.real_collisions)
        self._scalar("collisions/substeps", info.substeps)
        self._log_state(info.velocities, info.step)

    def _log_state(self, velocities: Tensor, step: int) -> None:
        v = velocities.cpu().double()  # The drift is smaller than a float32 sum's rounding.
        mean = moments.mean_velocity(v, self._mass)
        temperature = moments.temperature(v, self._mass)
        # In the mass centre's frame, with the mean mass as 1.
        thermal = moments.mean_velocity((v - mean[..., None, :]).square(), self._mass).sum(-1)
        self._start = self._start or (mean, thermal)
        first_mean, first_thermal = self._start
        size = first_thermal.clamp_min(math.ulp(0))
        self._scalar("drift/momentum", ((mean - first_mean).norm(dim=-1) / size.sqrt()).max())
        self._scalar("drift/energy", ((thermal - first_thermal).abs() / size).max())
        for axis, name in enumerate("xyz"):
            self._scalar(f"temperature/{name}", temperature[..., axis].mean())
            if self._histogram_every and step % self._histogram_every == 0:
                column = v[..., axis].flatten()
                self._writer.add_histogram(
                    f"{self._prefix()}_velocity/{name}", column, self._next_step, bins=60
                )
        self._next_step += 1

    def _scalar(self, name: str, value: Number) -> None:
        self._writer.add_scalar(f"{self._prefix()}_{name}", float(value), self._next_step)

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
        return self.__dict__ | {"_writer": None, "_owns_writer": True}

    def __repr__(self) -> str:
        return f"TensorBoardMonitor({self._folder!r})"
