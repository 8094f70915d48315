"""The kernel of the paper's numerical section."""

from typing import ClassVar

from .._support.checks import POSITIVE, Number, Range
from .._support.physical import on_host
from .base import Coefficients, Kernel


class PowerLaw(Kernel):
    """q = (1 + kappa) / (2^(kappa + 2) π epsilon) · (1 + cos θ)^kappa · |u|^beta.

    The total rate per unit density is |u|^beta / epsilon.

    Args:
        beta: At least 0. Maxwell molecules have 0, hard spheres 1.
        kappa: Above -1. Scattering is isotropic at 0, and peaks forward above it.
        epsilon: Positive; the inverse of the collision rate.

    >>> td.PowerLaw(beta=1.0, kappa=5.0, epsilon=10.0)
    PowerLaw(beta=1, kappa=5, epsilon=10)
    """

    _ranges: ClassVar[dict[str, Range]] = {
        "beta": Range(0, includes_low=True, reason="Below 0 the rate has no bound. "),
        "kappa": Range(-1, reason="From -1 down the cross-section is infinite. "),
        "epsilon": POSITIVE,
    }

    def __init__(self, beta: Number = 1.0, kappa: Number = 0.0, epsilon: Number = 1.0) -> None:
        super().__init__()
        self.beta, self.kappa, self.epsilon = beta, kappa, epsilon

    def _coefficients(self) -> Coefficients:
        log_rate = -on_host(self.epsilon).log()
        beta, kappa = on_host(self.beta), on_host(self.kappa)
        return log_rate[..., None], beta[..., None], kappa[..., None], on_host(0.5)
