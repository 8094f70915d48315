"""What may happen to a particle, and with what probability. Both backends run these rules.

A rule takes one particle in compiled code, and tensors of many in the torch backend: see `each`.
"""
