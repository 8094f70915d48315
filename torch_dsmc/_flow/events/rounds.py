"""Which pairs a step draws, and how they are laid out in rounds.

A round collides disjoint pairs, which is a forward Euler step. On `Grid()` that is the step, as in
`dsmc`. In space it would lower the viscosity by half of dt over the stress's relaxation time. So
there, a random half of each cell's particles, its members, takes two rounds and the rest takes
none. A particle then has two collisions in a step as often as it should, and the error is of second
order in dt.

Those rounds make a layer. A pair whose chance p passes 1 needs more: in layer l, with new pairs,
it collides with chance p - l.

A cell's particles, in the order of the state, are a deck of cards. It is shuffled by Fisher and
Yates's method, only as far as cards are dealt. The first round takes them two by two. The second
shuffles the members' seats in the same way. A seat that the first round has filled gives that
particle again, and any other takes the next card. The cards dealt in all are the settled ones.
"""

from typing import Any

from ..._physics.collision import AT_REST, Scalar, Vector, dot
from .each import floor, like, maybe, pick, subkey

# Which of a pair's uniform numbers serves what, and the branches of its key.
ACCEPT, DEFLECT, TURN, PICK = range(4)
CARDS, OFFERS = range(2)

# The majorant is taken at twice the largest speed relative to the mean of so many particles.
CENTRE_SAMPLES = 64

# So many particles fit in a processor's cache.
CACHED_PARTICLES = 2**16

# The state is put in the order of its cells once in so many steps, which keeps a cell in the cache.
# Four times as often, if in a step the fastest particle passes so many others in that order.
_SORT_EVERY, _STIRRED = 16, 2**14


def rounds_in_layer(axes: Any) -> Any:
    return 1 + (axes > 0)


def pairs_in_round(count: Any, rounds: Any) -> Any:
    """The most that a cell with `count` particles offers."""
    return (count + 2 * rounds - 2) >> rounds


def is_probed(layer: Any, rounds: Any) -> Any:
    """Whether probes follow that layer's rounds. In space, cells differ in how many they have."""
    return layer == 0 or rounds == 1


def is_tallied_late(step: Any, takes_turns: Any) -> Any:
    """Whether the state after this step is tallied only once the next step's pairs have collided.

    In space, a flight builds up stress and heat flux, and collisions take them down. Tallies on one
    side alone would be off by half of dt over the relaxation time, so they take turns.
    """
    return (step % 2 == 1) & takes_turns


def is_time_to_sort(step: int, particles: int, flight: float) -> bool:
    """`flight` is the share of the first axis that the fastest particle crosses in a step."""
    is_stirred = particles > CACHED_PARTICLES and flight * particles > _STIRRED
    return step % (_SORT_EVERY // 4 if is_stirred else _SORT_EVERY) == 0


def log_speed_of(u: Vector, least: Scalar) -> Scalar:
    """Below the `least` speed, a law's rate is constant."""
    square = dot(u, u).clamp_min(AT_REST)
    return square.where(square > least * least, least * least).log() / 2


def quotas(
    count: Any, majorant: Scalar, rounds: int, layer: int, number: Scalar
) -> tuple[Any, ...]:
    """A cell's pairs in each round of a layer, and the factor on their chance over the majorant.

    `majorant` bounds the chance of any one pair in the cell, and `number` is uniform. The rounds
    round in opposite ways, which keeps their sum steady.
    """
    size, most = like(majorant, count), like(majorant, pairs_in_round(count, rounds))
    wanted = size * (size - 1) * (0.5 / rounds) * majorant
    is_full = (wanted >= most) & (most > 0)
    gain = pick(is_full, wanted / most, 1.0)
    wanted = pick(gain > layer, pick(is_full, most, wanted), 0.0)
    whole = floor(wanted)
    return whole + (number <= wanted - whole), whole + (number > 1 - (wanted - whole)), gain


def probe_quota(count: Any, share: float, most: float, number: Scalar) -> Scalar:
    wanted = share * like(number, count)
    return pick(count > 1, floor(pick(wanted < most, wanted, most) + (1 - number)), 0.0)


def pair_key(key: Any, cell: Any, number: Any) -> Any:
    """Its low and high halves also pick the pair's two cards, or seats."""
    return subkey(key, (cell << 32) + number)


def below(bits: Any, count: Any) -> Any:
    """The low 32 bits, as a whole number below `count`."""
    return (bits & (2**32 - 1)) * count >> 32


def probed_cards(key: Any, members: Any, settled: Any, count: Any) -> tuple[Any, Any]:
    """Of two random members. One that is not settled may be any of the cards not dealt."""
    one, other = _two_below(key, members)
    if maybe(members > settled):
        spare, next_spare = _two_below(subkey(key, CARDS), count - settled)
        other = pick(other < settled, other, settled + pick(one < settled, spare, next_spare))
        one = pick(one < settled, one, settled + spare)
    return one, other


def _two_below(bits: Any, count: Any) -> tuple[Any, Any]:
    one, other = below(bits, count), below(bits >> 32, count - 1)
    return one, other + (other >= one)
