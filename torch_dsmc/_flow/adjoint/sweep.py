"""What a backend's sweep works on. It takes ψ back through the events of one segment."""

from typing import Any, NamedTuple

from ..events.log import Log


class Fits(NamedTuple):
    """The fit in each of Q = patches·S groups, which a sweep updates in place. B terms each.

    Where an array has two rows, they are of g⁻ and of the correction g⁺ - g⁻.
    """

    terms: int  # of g⁻, which is B less its padding
    solved: int  # the first so many are found by least squares; padded, they are L
    corrected: int  # the first so many make the correction
    batch: float  # a group is solved once its probes weigh this much
    memory: float  # the share of `seen` that outlasts a solve
    damping: float  # the share of its own residual that a particle drops in a strong collision
    has_heavy_tails: bool  # in most patches, so that the ridges are large and the fit is slow
    patch: Any  # (cells,) int32
    frames: Any  # (Q, potential.FRAME_COLUMNS)
    ridge: Any  # (2, Q, B) toward the last fit, in samples
    coefficients: Any  # (2, Q, B)
    gram: Any  # (Q, L, L) of the samples that wait for the next solve
    correction_gram: Any  # (Q, LEADING_TERMS, L)
    trace: Any  # (Q,) of the same for the terms that are not solved for
    right: Any  # (2, Q, B)
    seen: Any  # (Q, 2) the weight of each fit's samples in recent solves, for their ratio
    level: Any  # (S,) what collisions have added to the mean ψ, which the fit leaves out
    per_particle: Any  # (S,) one particle's share in that mean; 0 unless the box is closed


class Groups(NamedTuple):
    """Hits that share a piece of a face, a species and a time have the same future on average."""

    of_hit: Any  # (n,) int32
    forgets: Any  # (n,) bool: the outcome owes nothing to the incoming particle
    memory: Any  # (groups, 2) the mean ψ of later hits, and its weight


class Weights(NamedTuple):
    """What a sweep finds for the scores."""

    stride: int  # one collision in so many gets its potentials; 0 for none
    collisions: Any  # (n,) W
    potentials: Any  # (chosen, 2, B) g⁺ of both sides
    hits: Any  # (n, 2) ψ of what leaves the face, and a baseline that is independent of it


class Sweep(NamedTuple):
    """Tensors, or their arrays in compiled code. A sweep changes `psi`, `fits` and `found`."""

    probes: Log
    collisions: Log
    hits: Log
    psi: Any  # (particles,) plus what each has earned, so that it changes at events only
    common: Any  # (steps, S) what all particles of a species have earned alike, and ψ leaves out
    shares: Any  # (S·S,) the first side's share of a pair's mass
    fits: Fits
    groups: Groups
    found: Weights
