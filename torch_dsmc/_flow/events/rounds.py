"""How a step's collisions are laid out in rounds. Both backends run these rules.

A round collides disjoint pairs, which is a forward Euler step. On `Grid()` that is the step, as in
`dsmc`. In space it would lower the viscosity by half of dt over the stress's relaxation time. So
there, a random half of each cell's particles takes two rounds and the rest takes none. A particle
then has two collisions in a step as often as it should, and the error is of second order in dt.

Those rounds make a layer. A pair whose chance p passes 1 needs more: in layer l, with new pairs,
it collides with chance p - l.
"""

from typing import Any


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
