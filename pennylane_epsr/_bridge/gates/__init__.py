"""PennyLane's operators, restated so that every trainable number in them can be shifted.

`qml.exp(c·X₀ + Z₀, −i·t)` holds a complex parameter. `rewrite` gives an `Exponential` of the real
t and c, with the exponent t·c·X₀ + t·Z₀. On its way to a device, that becomes an `Evolution`.
"""
