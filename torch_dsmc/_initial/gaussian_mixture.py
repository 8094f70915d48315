"""A mixture of Gaussians, whose weights get gradients too."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._support import checks, readings
from .._support.checks import FINITE, POSITIVE, Range
from .._support.eager import eager
from .._support.physical import LOG_LIMIT, Physical
from .._support.random import Seed, generator_for
from .._support.tensors import full_precision
from .mixture_weights import attach_weight_gradient
from .noise import as_numbers, device_of, is_tracked, standard_normal, whiten


class GaussianMixture(Physical):
    """K Gaussians, such as beams. `forward(n)` samples n particles, shape (n, 3).

    Numbers become the parameters `means`, `log_cholesky` and `logits`, so that covariances stay
    positive definite and weights positive. A tensor that needs a gradient is used as it is.
    The attributes `means`, `covariances` and `weights` give the current values.

    While the weights need a gradient, up to √n/2 particles are moved into each empty gap between
    components, to probe the loss there. Freeze the weights, or use `torch.no_grad`, for none.

    Args:
        means: Shape (K, 3).
        covariances: Shape (K, 3, 3); or variances, (K, 3) for each axis or (K,) for all axes.
        weights: Shape (K,), positive; they are divided by their sum. Equal by default.
        moment_matching: Give each component exactly its share, mean and covariance.

    >>> beams = td.GaussianMixture([[0, 0, 1], [0, 0, -1]], [0.5, 0.5], weights=[0.7, 0.3])
    >>> beams(1000).shape
    torch.Size([1000, 3])
    """

    _ranges: ClassVar[dict[str, Range]] = dict.fromkeys(
        ("means", "given_covariances", "given_weights"), FINITE
    )

    def __init__(
        self,
        means: Tensor | Sequence[Any],
        covariances: Tensor | Sequence[Any],
        weights: Tensor | Sequence[float] | None = None,
        *,
        moment_matching: bool = False,
    ) -> None:
        super().__init__()
        device = device_of(means, covariances, weights)
        centres = as_numbers("means", means, device)
        spreads = as_numbers("covariances", covariances, device)
        if centres.ndim != 2 or centres.shape[1] != 3 or not len(centres):
            raise ValueError(f"means must have shape (K, 3), got {tuple(centres.shape)}.")
        count = len(centres)
        weights = centres.new_ones(count) if weights is None else weights
        shares = as_numbers("weights", weights, device)
        if spreads.shape not in ((count,), (count, 3), (count, 3, 3)) or shares.shape != (count,):
            raise ValueError(
                f"For {count} means, covariances must have shape ({count},), ({count}, 3) or "
                f"({count}, 3, 3) and weights ({count},), got {tuple(spreads.shape)} and "
                f"{tuple(shares.shape)}."
            )
        FINITE.check("means", centres)
        POSITIVE.check("weights", shares)
        self._keep("means", centres, "means", centres)
        self._keep("given_covariances", spreads, "log_cholesky", _log_cholesky(spreads.detach()))
        self._keep("given_weights", shares, "logits", shares.log())
        self.moment_matching = moment_matching

    def _keep(self, name: str, given: Tensor, own_name: str, own: Tensor) -> None:
        if is_tracked(given):
            setattr(self, name, given)
        else:
            self.register_parameter(own_name, nn.Parameter(own.detach().clone()))

    def _factors(self) -> Tensor:
        readings.write_back(self, "covariances")
        if self._has("given_covariances"):
            return _cholesky(self._tensor("given_covariances"))
        stored = self._tensor("log_cholesky")
        FINITE.check("log_cholesky", stored)
        diagonal = stored.diagonal(dim1=1, dim2=2).clamp(-LOG_LIMIT / 2, LOG_LIMIT / 2).exp()
        return stored.tril(-1) + diagonal.diag_embed()

    def _tensor(self, name: str) -> Tensor:
        return getattr(self, name)

    @property
    @eager
    def covariances(self) -> Tensor:
        factors = self._factors()
        value = factors @ factors.mT
        if self._has("given_covariances"):
            return value
        return readings.remember(self, "covariances", value, self.log_cholesky, _log_cholesky)

    @property
    @eager
    def weights(self) -> Tensor:
        readings.write_back(self, "weights")
        if self._has("given_weights"):
            given = self._tensor("given_weights")
            POSITIVE.check("weights", given)
            total = given.sum()
            return readings.remember(self, "weights", given / total, given, total.detach().mul)
        logits = self._tensor("logits")
        FINITE.check("logits", logits)
        log_total = logits.detach().logsumexp(0)
        return readings.remember(
            self, "weights", logits.softmax(0), logits, lambda weights: weights.log() + log_total
        )

    def _needs_probes(self, weights: Tensor) -> bool:
        # Reentrant checkpointing samples twice, and both samples must be the same. The first is
        # drawn inside an autograd Function, which unlike `no_grad` turns forward mode off too.
        if not (torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled()):
            stored = self._tensor("given_weights" if self._has("given_weights") else "logits")
            return stored.requires_grad or not isinstance(stored, nn.Parameter)
        return checks.needs_gradient(weights)

    @eager
    def forward(self, n: int, *, seed: Seed = None) -> Tensor:
        """Sample, from torch's global generator unless `seed` is an int or a Generator."""
        n = checks.whole_number("n", n, least=1)
        FINITE.check("means", self.means)
        parts = self._tensor("means"), self._factors(), self.weights
        dtype = reduce(torch.promote_types, (part.dtype for part in parts))
        means, factors, weights = (part.to(device_of(*parts), dtype) for part in parts)

        generator = generator_for(seed, means.device)
        noise = standard_normal((n,), means, generator)
        uniform = torch.rand(n + 2, dtype=dtype, device=means.device, generator=generator)
        uniform, spare = uniform.split([n, 2])
        if self.moment_matching:  # One in each n-th of the interval, in random order.
            uniform = (torch.randperm(n, device=means.device, generator=generator) + uniform[0]) / n
        component = torch.searchsorted(weights.detach().cumsum(0)[:-1], uniform, right=True)

        v = torch.zeros_like(noise)
        with torch.autocast(means.device.type, enabled=False), full_precision():
            for k in range(len(means)):
                own = component == k
                if self.moment_matching and own.sum() >= 8:
                    noise = noise.index_put((own,), whiten(noise[own]))
                v = torch.where(own[:, None], torch.addmm(means[k], noise, factors[k].mT), v)
        if not self._needs_probes(weights) or len(weights) == 1:
            return v
        if any(checks.values_of(part).ndim > part.ndim for part in (*parts, uniform)):
            raise NotImplementedError(
                "vmap cannot map over a GaussianMixture whose weights need a gradient. Sample in "
                "a loop, and stack the samples."
            )
        return attach_weight_gradient(v, noise, spare, weights, means, factors)

    def extra_repr(self) -> str:
        return f"components={len(self._tensor('means'))}"


def _log_cholesky(covariances: Tensor) -> Tensor:
    factors = _cholesky(covariances)
    return factors.tril(-1) + factors.diagonal(dim1=1, dim2=2).log().diag_embed()


def _cholesky(covariances: Tensor) -> Tensor:
    if covariances.ndim < 3:
        POSITIVE.check("covariances", covariances)
        return covariances.sqrt().reshape(len(covariances), -1).expand(-1, 3).diag_embed()
    FINITE.check("covariances", covariances)
    factors, failures = torch.linalg.cholesky_ex((covariances + covariances.mT) / 2)
    values = checks.values_of(covariances)
    skew = (values - values.mT).abs().max() > 1e-4 * values.abs().max()
    if checks.values_of(failures).any() or (skew and not covariances.requires_grad):
        raise ValueError(
            f"covariances must be symmetric and positive definite, got {values.tolist()}. For a "
            "cold direction, use a small positive variance."
        )
    return factors
