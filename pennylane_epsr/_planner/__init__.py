"""Which executions, with how many shots, and how do their results sum to the derivative?

In go `records`. `calculus` expands a problem into weighted sums of shifted circuits, with the help
of `cones`, `spectra` and `stencils`. `plan` then makes a `schedule` of those, and `growth` tries
`reverse` mode and commuting bases on the way. `paulis`, `bitsets` and `caching` serve them all.

This room imports NumPy, SciPy and `pennylane.pauli`. It sees no tape, no gate of PennyLane's and no
framework.
"""
