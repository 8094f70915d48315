"""The record of a segment's events, from which the backward pass works.

A particle is born at the start or as it enters, and dies as it leaves or at the end. Going back,
a death sets its ψ to 0, and a birth hands ψ to the score of whatever made the particle.
"""

from typing import Any, NamedTuple

from torch import Tensor

from ..run.layout import Layout

# An event's time is its step in the segment, shifted by this, plus its round. Hits come last.
STEP_SHIFT, FIRST_HIT = 32, 2**20

# The tags of a probe, which has the first three, and of a collision.
CELL, PARTICLE, SPECIES, PARTNER, PARTNER_SPECIES = range(5)

# A hit's other tags. REDRAWN has a bit for each mode that took the wall's temperature, and SLOT is
# where the backend held the particle.
ELEMENT, KIND, REDRAWN, SLOT = 0, 3, 4, 5
SPECULAR, REEMITTED, LEFT, ENTERED = range(4)

# Each event's values begin with what the particle has earned in the segment so far. States follow
# from STATES, each a velocity and the internal energies:
#   a probe:      EARNED, WEIGHT; its state
#   a collision:  EARNED, PARTNER_EARNED, TURNED = (1 - cos θ)/2, the uniform number DEFLECTING that
#                 it came from; both before, then both after
#   a hit:        EARNED on arrival, TIME_LEFT in the step; before, after, and then the position
EARNED, WEIGHT, PARTNER_EARNED, TIME_LEFT, TURNED, DEFLECTING = 0, 1, 1, 1, 2, 3
PROBE_STATES, COLLISION_STATES, HIT_STATES = 2, 4, 2

# The three logs.
PROBE_LOG, COLLISION_LOG, HIT_LOG = range(3)


class Log(NamedTuple):
    """Events of one kind: tensors, or their arrays in compiled code."""

    when: Any  # (n,) int64
    tags: Any  # (n, columns) int32
    values: Any  # (n, columns)

    def take(self, index: Any) -> "Log":
        return Log(self.when[index], self.tags[index], self.values[index])


class Record(NamedTuple):
    """A segment's events, in order of time, but hits only by step. Particles are numbered anew."""

    probes: Log
    collisions: Log
    hits: Log
    born: int  # particles at the start, and all that entered
    survivors: Tensor  # the numbers of those at the end


def log_widths(layout: Layout) -> list[tuple[int, int]]:
    """The tags and values of each log."""
    return [
        (SPECIES + 1, PROBE_STATES + layout.state),
        (PARTNER_SPECIES + 1, COLLISION_STATES + 4 * layout.state),
        (SLOT + 1, HIT_STATES + layout.state + layout.earned),
    ]


def before_collisions(values: Any, layout: Layout) -> tuple[Any, Any]:
    """The states of both sides, with a row for each event."""
    states = values[:, COLLISION_STATES:]
    return states[:, : layout.state], states[:, layout.state : 2 * layout.state]


def around_hits(values: Any, layout: Layout) -> tuple[Any, Any, Any]:
    """The states before and after, and the position, with a row for each event."""
    after = values[:, HIT_STATES + layout.state :]
    before = values[:, HIT_STATES : HIT_STATES + layout.state]
    return before, after[:, : layout.state], after[:, layout.position :]
