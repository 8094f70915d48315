"""What kernels read of a problem. It is uploaded once for each pass."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._physics.law import BETA, KAPPA, SHARE
from ..problem import Problem
from .launch import in_precision, to_device
from .tables import Tables, tables_of


class Groups(NamedTuple):
    """The numbers of each channel of each member, (B, C)."""

    key: Any  # the member's
    channel: Any
    species: Any  # (B, C, 2) of each side
    first_species: Any  # member·S, where its species begin in `Species`
    centre: Any  # (B, C, 3)
    unit: Any
    inverse_unit: Any
    log_unit: Any
    beta: Any
    least_speed: Any
    kappa: Any
    exponent: Any  # 1/(1 + kappa)
    a: Any
    b: Any


class Species(NamedTuple):
    """What the pairing needs of each species of each member, (B, S), as in `Gas`."""

    size: Any
    start: Any
    tiles: Any
    shuffles: Any
    column_bits: Any


class Constants(NamedTuple):
    groups: Groups
    species: Species
    tables: Tables
    order: Tensor  # `Problem.order`; without one, any int32 tensor
    has_order: int
    has_tables: int


def constants_of(problem: Problem, like: Tensor) -> Constants:
    if "triton" not in problem.memo:
        gas = problem.gas
        column_bits = np.frexp(np.where(gas.tiles > 0, gas.tiles, gas.sizes))[1] // 2
        columns = gas.sizes, gas.starts, gas.tiles, gas.shuffles, column_bits
        species = to_device(Species(*(column.astype(np.int32) for column in columns)), like)
        problem.memo["triton"] = Constants(
            groups=to_device(_groups(problem, like), like),
            species=species,
            tables=to_device(tables_of(problem.tables, like), like),
            order=species.size if problem.order is None else problem.order,
            has_order=int(problem.order is not None),
            has_tables=int(problem.tables is not None),
        )
    return problem.memo["triton"]


def _groups(problem: Problem, like: Tensor) -> Groups:
    gas, numbers = problem.gas, problem.gas.coefficients
    member, channel = np.indices(numbers.shape[:2], np.int64)
    unit = gas.unit[member]
    reals = {
        "centre": gas.centre[member],
        "unit": unit,
        "inverse_unit": 1 / unit,
        "log_unit": np.log(unit),
        "beta": numbers[..., BETA],
        "least_speed": gas.least_speed,
        "kappa": numbers[..., KAPPA],
        "exponent": 1 / (1 + numbers[..., KAPPA]),
        "a": numbers[..., SHARE],
        "b": 1 - numbers[..., SHARE],
    }
    return Groups(
        key=gas.keys.view(np.int64)[member],
        channel=channel,
        species=gas.channels[channel].astype(np.int64),
        first_species=member * gas.sizes.shape[1],
        **{name: in_precision(values, like) for name, values in reals.items()},
    )
