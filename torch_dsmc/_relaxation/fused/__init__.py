"""The backend compiled by Numba: built-in kernels, on `torch.get_num_threads()` CPU threads.

It works on blocks of pairs. Scalar loops gather a block into rows of a scratch record, loops
without branches do the arithmetic with vector instructions, and scalar loops write back.

Some casts only steer Numba. `np.int64(0)` keeps it from compiling a stage again for a literal, an
unsigned index spares the test for a negative one, and `like(0.0, x)` is x in float64.
"""

from ..._support.buffers import empty
from .advance import advance
from .draws import draw
from .refined import refined_weights
from .rewind import misfit, rewind
from .state import group, load

__all__ = ["advance", "draw", "empty", "group", "load", "misfit", "refined_weights", "rewind"]
