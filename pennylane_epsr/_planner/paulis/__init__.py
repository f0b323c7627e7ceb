"""Pauli algebra: constant operators as `sums`, and many words at once in a `tableau`."""
