"""A table that follows a kernel made of functions."""

import warnings
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .._physics.law import Table
from .._support.checks import POSITIVE, Number, Range, whole_number
from .._support.eager import eager
from .._support.physical import describe
from .base import Kernel, TableKernel
from .function_cells import Cells, integrate
from .function_checks import one_number
from .interpolation import rows_at, table_of
from .transport import rates_of_cells, rates_of_table
from .user_functions import transform_level


class Tabulation(TableKernel):
    """What `tabulate` returns: a table that is filled anew from `kernel` at every use."""

    _ranges: ClassVar[dict[str, Range]] = {"mass": POSITIVE}
    _optional: ClassVar[tuple[str, ...]] = ("mass",)

    kernel: Any

    def __init__(
        self,
        kernel: Kernel,
        min_speed: float,
        max_speed: float,
        speeds: int,
        angles: int,
        mass: Number | None,
        rtol: float,
    ) -> None:
        super().__init__()
        self.min_speed = one_number("min_speed", min_speed, POSITIVE)
        self.max_speed = one_number("max_speed", max_speed, POSITIVE)
        if not self.min_speed < self.max_speed:
            raise ValueError(
                f"min_speed must be below max_speed, got {min_speed:g} and {max_speed:g}. Span "
                "the relative speeds of the gas, from a hundredth of a typical one to ten times it."
            )
        self.speeds = whole_number("speeds", speeds, least=2)
        self.angles = whole_number("angles", angles, least=16)
        self.kernel, self.mass, self.rtol = kernel, mass, one_number("rtol", rtol, POSITIVE)
        with torch.no_grad():
            self._fill()  # Bad functions are reported at once.

    @eager
    def error(self) -> float:
        """The largest relative error of the total, diffusion or viscosity cross-section, now.

        It is measured halfway between the speeds, and estimated from the curvature over the
        angles. Where the rate is below a thousandth of its largest, the error is relative to that.
        """
        with torch.no_grad():
            return sum(float(errors.max()) for errors in self._errors(*self._fill()))

    def _nodes(self) -> np.ndarray:
        """The speeds of the table, and those halfway between."""
        return np.geomspace(self.min_speed, self.max_speed, 2 * self.speeds - 1)

    def _fill(self) -> tuple[Table, Cells]:
        cells = integrate(self.kernel._functions(), self._nodes(), self.angles)
        speed, totals = self._nodes()[::2], cells.totals[::2]
        rate = totals.sum(-1)
        table = table_of(speed, rate / torch.from_numpy(speed.copy()), None, None)
        if totals.shape[-1] > 1:
            shares = totals / rate.where(rate > 0, 1)[:, None]
            rows = rows_at(speed, shares, np.exp(table.log_speed.tolist()))
            table = table._replace(edges=cells.edges, shares=rows)
        return table, cells

    def _errors(self, table: Table, cells: Cells) -> tuple[Tensor, Tensor]:
        """The relative errors from too few speeds and from too few angles, at the `_nodes`."""
        exact = torch.stack(rates_of_cells(*cells))
        found = torch.stack(rates_of_table(table, torch.from_numpy(self._nodes())))
        size = exact.maximum(found).maximum(1e-3 * exact.amax(1, keepdim=True)) + 1e-50
        return ((found - exact).abs() / size).amax(0), cells.errors() * (exact / size).amax(0)

    @eager
    def _tables(self) -> dict[int, Table]:
        table, cells = self._fill()
        if not transform_level():
            with torch.no_grad():
                by_speeds, by_angles = self._errors(table, cells)
            if (error := float(by_speeds.max() + by_angles.max())) > self.rtol:
                name = "speeds" if by_speeds.max() > by_angles.max() else "angles"
                speed = self._nodes()[int((by_speeds + by_angles).argmax())]
                warnings.warn(
                    f"The table of the {type(self.kernel).__name__} is off by up to {error:.0%}, "
                    f"near speed {speed:.3g}. Tabulate it with more {name} than "
                    f"{getattr(self, name)}; or, if the law jumps there, with a larger rtol.",
                    stacklevel=2,
                )
        return {0: table}

    def extra_repr(self) -> str:
        units = "" if self.mass is None else f", mass={describe(self.mass)}"
        return f"{self.speeds} speeds from {self.min_speed:g} to {self.max_speed:g}{units}"
