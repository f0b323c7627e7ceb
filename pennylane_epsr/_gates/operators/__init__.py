"""Our own operators, and the algebra behind them.

An `exponential` holds the real t and c of qml.exp(c·X₀ + Z₀, −i·t), by way of `polynomials`. On its
way to a device it becomes an `evolution`. `slots` says where PennyLane's own hold those numbers. A
`carrier` gate brings a QNode's arguments onto a tape. `conversion` goes between operators and the
planner's sums.
"""
