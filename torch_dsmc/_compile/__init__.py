"""Tools of the fused backends. Only `fallback` and `threads` may be imported without Numba."""
