"""Judge adjoint gradients against differences, each row by its own error."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._support.physical import on_host
from .differences import Row

# The chance that a correct gradient is called wrong, over all rows.
_LEVEL = 1e-3

# A comparison counts if it would have noticed an error of this share.
_RESOLUTION = 0.15

# An undecided row below this share of the gradient does not hold up the verdict.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class GradientCheck:
    """The result of `check_gradient`. Print it for a table; it is true if the verdict is "agree".

    Attributes:
        names: What each row differentiates by.
        adjoint, finite_difference: Means over the runs.
        adjoint_error, finite_difference_error, difference_error: Their standard errors.
        tolerance: The largest difference that counts as agreement, from each row's own errors.
        verdict: "disagree" if any row differs. "inconclusive" if noise would hide an error of
            15 % in the whole gradient or a wrong sign in a row above 0.1 % of it, or if the loss
            does not depend on the inputs. Else "agree".
        skipped: The entries that the loss lets move neither way, which were not checked.
        undecided: The rows in which noise would hide an error of 15 % of their own size.
    """

    names: tuple[str, ...]
    adjoint: Tensor
    adjoint_error: Tensor
    finite_difference: Tensor
    finite_difference_error: Tensor
    difference_error: Tensor
    tolerance: Tensor
    verdict: str
    skipped: tuple[str, ...] = ()
    undecided: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.verdict == "agree"

    def __str__(self) -> str:
        width = max(map(len, self.names))
        lines = [f"{'':{width}}  {'adjoint':>21}  {'central difference':>21}"]
        for k, name in enumerate(self.names):
            note = "  undecided" if name in self.undecided else ""
            if not abs(self.adjoint[k] - self.finite_difference[k]) <= self.tolerance[k]:
                note = "  differs"
            lines.append(
                f"{name:{width}}  {self.adjoint[k]:11.4g} ± {self.adjoint_error[k]:7.2g}  "
                f"{self.finite_difference[k]:11.4g} ± {self.finite_difference_error[k]:7.2g}{note}"
            )
        if self.skipped:
            lines.append(f"skipped, as they can move neither way: {', '.join(self.skipped)}")
        return "\n".join([*lines, f"verdict: {self.verdict}{self._advice()}"])

    def _advice(self) -> str:
        if self.verdict == "agree":
            return ", as a whole. The undecided rows are small." if self.undecided else ""
        if self.verdict == "disagree":
            return ". If a smaller step changes the differences, they were the ones off."
        if self.adjoint.any() or self.finite_difference.any():
            return ". Use more particles, more runs or a larger step."
        return (
            ". The loss does not depend on the inputs. Compute it from its own arguments, not from "
            "the originals or from tensors made earlier."
        )


def judge(
    rows: list[Row],
    skipped: list[str],
    adjoints: Tensor,
    differences: Tensor,
    *,
    rtol: float,
    rounding: float,
    mean_difference: Callable[[Row], float],
) -> GradientCheck:
    """The samples (runs, rows) are changes of the loss. Unlike derivatives, they share one unit."""
    adjoint, difference = adjoints.mean(0), differences.mean(0)
    miss, size, norm = (adjoint - difference).abs(), difference.abs(), difference.norm()
    quantile = _student_quantile(_LEVEL / len(rows), len(adjoints) - 1)
    noise = quantile * _standard_error(adjoints - differences)
    tolerance = noise + rounding + rtol * size
    # In a small row, the curvature of the loss may cause the miss. Half the step measures that.
    for k, row in enumerate(rows):
        if tolerance[k] < miss[k] <= tolerance[k] + rtol * norm:
            finer = 2 * mean_difference(row._replace(move=row.move / 2))
            tolerance[k] += 2 * abs(difference[k] - finer)

    differs = ~(miss <= tolerance)
    # The derivative along a random direction is small by chance, and its sign says nothing.
    is_random = torch.tensor([row.is_random for row in rows], device="cpu")
    is_undecided = ~differs & (noise > _RESOLUTION * size.where(~is_random, norm))
    has_sign = ~is_random & (adjoint.abs() > quantile * _standard_error(adjoints) + rounding)
    may_have_wrong_sign = has_sign & (tolerance >= adjoint.abs())
    is_doubtful = may_have_wrong_sign & (adjoint.abs() > _NEGLIGIBLE * norm)
    if differs.any():
        verdict = "disagree"
    elif norm == 0 or (noise > _RESOLUTION * norm).any() or is_doubtful.any():
        verdict = "inconclusive"
    else:
        verdict = "agree"

    length = torch.stack([on_host(row.move).norm() for row in rows])
    undecided = (is_undecided | may_have_wrong_sign & ~differs).nonzero().flatten()
    return GradientCheck(
        names=tuple(row.label for row in rows),
        adjoint=adjoint / length,
        adjoint_error=_standard_error(adjoints) / length,
        finite_difference=difference / length,
        finite_difference_error=_standard_error(differences) / length,
        difference_error=_standard_error(adjoints - differences) / length,
        tolerance=tolerance / length,
        verdict=verdict,
        skipped=tuple(skipped),
        undecided=tuple(rows[k].label for k in undecided),
    )


def _standard_error(samples: Tensor) -> Tensor:
    return samples.std(0) / math.sqrt(len(samples))


def _student_quantile(level: float, freedom: int) -> float:
    """Two-sided. With t = √freedom·tan θ, the density of θ goes as cos^(freedom - 1)."""
    theta = np.linspace(np.pi / 2, 0, 20_000)
    tail = (np.cos(theta) ** (freedom - 1)).cumsum()
    return math.sqrt(freedom) * math.tan(np.interp(level, tail / tail[-1], theta))
