"""What the compiled adjoint is given."""

from typing import NamedTuple

import numpy as np

from ..potential.sample import Sizes


class Job(NamedTuple):
    """To rewind a record, or, without any pairs, to find each fit's misfit."""

    v: np.ndarray
    gamma: np.ndarray
    order: np.ndarray
    clock: int
    counts: np.ndarray  # (rounds, B, C)
    begins: np.ndarray  # (rounds, B) where a member's collisions begin in the record
    pairs: np.ndarray
    u: np.ndarray
    source: np.ndarray  # (rounds, B, C) of W
    refined: np.ndarray  # `Weights.refined`, or empty
    anisotropic: np.ndarray
    fitted_species: int  # S, or 0 if no potential is needed
    sizes: Sizes
    marks: np.ndarray  # (B·N,) 1 + the round in which each has collided; for small species only
    multiples: np.ndarray  # see `moments`
    shared: bool  # whether threads share each member
    fits: np.ndarray  # (B, S)
    sums: np.ndarray  # (B, parts, C, 4), or empty if the coefficients need no gradient
    table_scores: np.ndarray  # (n,), or empty if no table needs a gradient
    rewinds_v: bool
