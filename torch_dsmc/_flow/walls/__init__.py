"""What a boundary sends into the gas. A new wall is a module like `maxwell`, listed in `MODELS`.

A wall model works in the wall's own frame, where the wall is at rest and the first component points
into the gas. `variance` is kT/m. Its module states:

    SHARES            the names of up to three coefficients, each with the values between which
                      the outcome is spread; near those, its gradient cannot be a score
    chances           from the user's numbers: that a hit re-emits rather than reflects, and that
                      internal energy is then drawn anew unless the user says otherwise
    sample            the outcome, from four standard normal numbers; for tensors and compiled code
    log_density       of that outcome, for autograd to turn into scores
    is_diffuse        where `sample` is Maxwell's, whose scores take a faster route
    chance_to_forget  that the outcome came from a part of the law that owes nothing to the arrival
"""

from types import ModuleType

from ..._physics.collision import Scalar, Vector, minus, plus
from ..boundaries import CercignaniLampis, Wall
from ..geometry.surface import Frame, into_frame, out_of_frame
from . import lampis, maxwell

MODELS: dict[type, ModuleType] = {Wall: maxwell, CercignaniLampis: lampis}

_SAMPLERS = tuple(model.sample for model in MODELS.values())


def reemit(
    model: Scalar,
    v: Vector,
    frame: Frame,
    drift: Vector,
    variance: Scalar,
    shares: Vector,
    noise: tuple[Scalar, ...],
) -> Vector:
    """By the model with that number, in the grid's frame."""
    arrival = into_frame(frame, minus(v, drift))
    outcome = _SAMPLERS[0](arrival, variance, shares, noise)
    for number, sample in enumerate(_SAMPLERS[1:], 1):
        parts = zip(sample(arrival, variance, shares, noise), outcome, strict=True)
        outcome = tuple(own.where(model >= number, other) for own, other in parts)
    return plus(drift, out_of_frame(frame, outcome))
