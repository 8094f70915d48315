"""A mixture of Gaussians, whose weights get gradients too."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from .._support import checks, readings
from .._support.checks import FINITE, POSITIVE, Range
from .._support.eager import eager
from .._support.physical import LOG_LIMIT, Physical
from .._support.random import Seed, generator_for
from .._support.tensors import full_precision
from .mixture_weights import attach_weight_gradient
from .noise import as_numbers, device_of, is_tracked, require_memory, standard_normal, whiten

_FEWEST_TO_MATCH = 8  # particles in a component


class GaussianMixture(Physical):
    """K Gaussians, such as beams. `forward(n)` samples n particles, shape (..., n, 3).

    Numbers become the parameters `means`, `log_cholesky` and `logits`, so that covariances stay
    positive definite and weights positive. A tensor that needs a gradient is used as it is.
    The attributes `means`, `covariances` and `weights` give the current values.

    While the weights need a gradient, up to √n/2 particles are moved into each empty gap between
    components, to probe the loss there. Freeze the weights, or use `torch.no_grad`, for none.

    Args:
        means: Shape (..., K, 3). The leading dimensions of the three arguments broadcast, and give
            a batch of independent samples.
        covariances: Shape (..., K, 3, 3); or variances, (..., K, 3) for each axis or (..., K) for
            all axes. A shape that fits two of these has as many leading dimensions as `means`.
        weights: Shape (..., K), positive; they are divided by their sum. Equal by default.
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
        if centres.ndim < 2 or centres.shape[-1] != 3 or not centres.numel():
            raise ValueError(f"means must have shape (..., K, 3), got {tuple(centres.shape)}.")
        weights = centres.new_ones(centres.shape[-2]) if weights is None else weights
        shares = as_numbers("weights", weights, device)
        factors = _cholesky(spreads.detach(), _rank_of_covariances(centres, spreads))
        _batch_shape(centres, factors, shares)
        FINITE.check("means", centres)
        POSITIVE.check("weights", shares)
        self._keep("means", centres, "means", centres)
        self._keep("given_covariances", spreads, "log_cholesky", _with_log_diagonal(factors))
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
            given = self._tensor("given_covariances")
            return _cholesky(given, _rank_of_covariances(self._tensor("means"), given))
        stored = self._tensor("log_cholesky")
        FINITE.check("log_cholesky", stored)
        diagonal = stored.diagonal(dim1=-2, dim2=-1).clamp(-LOG_LIMIT / 2, LOG_LIMIT / 2).exp()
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
            total = given.sum(-1, keepdim=True)
            return readings.remember(self, "weights", given / total, given, total.detach().mul)
        logits = self._tensor("logits")
        FINITE.check("logits", logits)
        log_total = logits.detach().logsumexp(-1, keepdim=True)
        return readings.remember(
            self, "weights", logits.softmax(-1), logits, lambda weights: weights.log() + log_total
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
        batch, device = _batch_shape(*parts), device_of(*parts)
        means, factors, weights = (
            _by_member(part.to(device, dtype), batch, rank)
            for part, rank in zip(parts, (2, 3, 1), strict=True)
        )
        members, count = weights.shape
        # Autograd keeps a mask for each component.
        require_memory((*batch, n), means, copies=7 + 2 * self.moment_matching + count / 12)

        generator = generator_for(seed, means.device)
        noise = standard_normal((members, n), means, generator)
        uniform = torch.rand((members, n + 2), dtype=dtype, device=device, generator=generator)
        uniform, spare = uniform.split([n, 2], 1)
        if self.moment_matching:  # One in each n-th of the interval, in random order.
            orders = [torch.randperm(n, device=device, generator=generator) for _ in uniform]
            uniform = (torch.stack(orders) + uniform[:, :1]) / n
        limits = weights.detach().cumsum(1)[:, :-1]
        component = torch.searchsorted(limits.contiguous(), uniform.contiguous(), right=True)
        if self.moment_matching:
            members_noise = zip(noise, component, strict=True)
            noise = torch.stack([_whiten_components(*each, count) for each in members_noise])

        v = torch.zeros_like(noise)
        with torch.autocast(means.device.type, enabled=False), full_precision():
            for k in range(count):
                drawn = torch.baddbmm(means[:, k, None], noise, factors[:, k].mT)
                v = torch.where(component[..., None] == k, drawn, v)
        if self._needs_probes(weights) and count > 1:
            if any(checks.values_of(part).ndim > part.ndim for part in (*parts, uniform)):
                raise NotImplementedError(
                    "vmap cannot map over a GaussianMixture whose weights need a gradient. Sample "
                    "in a loop, or give its arguments a leading dimension."
                )
            v = torch.stack(
                list(map(attach_weight_gradient, v, noise, spare, weights, means, factors))
            )
        return v.reshape(*batch, n, 3)

    def extra_repr(self) -> str:
        return f"components={self._tensor('means').shape[-2]}"


def _rank_of_covariances(means: Tensor, covariances: Tensor) -> int:
    """How many last dimensions describe one mixture: 1 or 2 for variances, 3 for matrices."""
    count, shape = means.shape[-2], tuple(covariances.shape)
    ranks = [rank for rank in (1, 2, 3) if shape[-rank:] == (count, 3, 3)[:rank]]
    if len(ranks) == 1:
        return ranks[0]
    if (like_means := len(shape) - len(means.shape[:-2])) in ranks:
        return like_means
    if ranks:
        raise ValueError(
            f"covariances of shape {shape} could be matrices or variances for a batch. Give them "
            f"as many leading dimensions as means has, whose shape is {tuple(means.shape)}."
        )
    raise ValueError(
        f"For {count} means, covariances must have shape (..., {count}), (..., {count}, 3) or "
        f"(..., {count}, 3, 3), got {shape}."
    )


def _batch_shape(means: Tensor, factors: Tensor, weights: Tensor) -> tuple[int, ...]:
    count = means.shape[-2]
    if weights.shape[-1:] != (count,):
        raise ValueError(
            f"For {count} means, weights must have shape (..., {count}), got "
            f"{tuple(weights.shape)}."
        )
    shapes = tuple(means.shape[:-2]), tuple(factors.shape[:-3]), tuple(weights.shape[:-1])
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            "The leading dimensions of means, covariances and weights must broadcast, got "
            f"{shapes[0]}, {shapes[1]} and {shapes[2]}."
        ) from None


def _by_member(part: Tensor, batch: tuple[int, ...], rank: int) -> Tensor:
    own_shape = part.shape[-rank:]
    return part.expand(*batch, *own_shape).reshape(math.prod(batch), *own_shape)


def _whiten_components(noise: Tensor, component: Tensor, count: int) -> Tensor:
    for k in range(count):
        own = component == k
        if own.sum() >= _FEWEST_TO_MATCH:
            noise = noise.index_put((own,), whiten(noise[own]))
    return noise


def _log_cholesky(covariances: Tensor) -> Tensor:
    return _with_log_diagonal(_cholesky(covariances, rank=3))


def _with_log_diagonal(factors: Tensor) -> Tensor:
    return factors.tril(-1) + factors.diagonal(dim1=-2, dim2=-1).log().diag_embed()


def _cholesky(covariances: Tensor, rank: int) -> Tensor:
    if rank < 3:
        POSITIVE.check("covariances", covariances)
        spreads = covariances.sqrt() if rank == 2 else covariances.sqrt()[..., None]
        return spreads.expand(*spreads.shape[:-1], 3).diag_embed()
    FINITE.check("covariances", covariances)
    factors, failures = torch.linalg.cholesky_ex((covariances + covariances.mT) / 2)
    values = checks.values_of(covariances)
    skew = (values - values.mT).abs().max() > 1e-4 * values.abs().max()
    if checks.values_of(failures).any() or (skew and not covariances.requires_grad):
        raise ValueError(
            f"covariances must be symmetric and positive definite, got {values.tolist()!s:.400}. "
            "For a cold direction, use a small positive variance."
        )
    return factors
