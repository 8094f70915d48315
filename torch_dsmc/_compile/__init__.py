"""Tools of the fused backends. Only `threads` may be imported without Numba."""
