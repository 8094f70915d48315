"""The base class for a collision rule of one's own."""

from torch import Tensor, nn


class Interaction(nn.Module):
    """A binary interaction between particles whose states have any number d of components.

    Write `collide`, and `rate` unless it is 1, in plain torch. Each gets n pairs as two tensors of
    shape (n, d), and must treat every row by itself. Any two particles meet in a step with the
    chance density·dt·rate/(N - 1), and either is `v` with equal chance. Nothing need be conserved.

    Every tensor that the two methods read gets its gradient. In a batch, one whose shape begins
    with the batch's gives each member its own slice, unless the methods work with it as it is.

    Attributes:
        max_rate: An optional upper bound of `rate`. With it, only the pairs that may collide are
            drawn; without, every particle is paired in every step.

    >>> class Trade(td.Interaction):
    ...     def __init__(self):
    ...         super().__init__()
    ...         self.share = torch.nn.Parameter(torch.tensor(0.2))
    ...
    ...     def rate(self, v, w):
    ...         return (v * w).sqrt()[:, 0]
    ...
    ...     def collide(self, v, w):
    ...         paid = self.share * torch.rand_like(v) * v
    ...         return v - paid, w + paid
    >>> trade = Trade()
    >>> td.dsmc(torch.rand(10_000, 1), trade, dt=0.05, steps=10).var().backward()
    >>> trade.share.grad.shape
    torch.Size([])
    """

    max_rate: float | None = None

    def rate(self, v: Tensor, w: Tensor) -> Tensor:
        """How often each pair meets, per unit of density and time: shape (n,), not negative."""
        return v.new_ones(len(v))

    def collide(self, v: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        """Both states afterwards. It may call torch's random functions, which the solver seeds."""
        raise NotImplementedError(
            f"{type(self).__name__} has no method collide(v, w). Write one that returns the two "
            "states after a collision."
        )

    def _for_one_call(self, batch: tuple[int, ...]) -> "Interaction":
        """What a call of the solver uses in this one's place."""
        return self
