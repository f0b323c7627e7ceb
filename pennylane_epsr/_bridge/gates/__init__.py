"""The border with PennyLane's operators. No other folder asks a gate what it is.

Before the forward pass, `shiftable` writes each gate so that every trainable number in it can be
shifted. `qml.exp(c·X₀ + Z₀, −i·t)` holds a complex parameter, so `rewrite` makes it an
`exponential` of the real t and c. On its way to a device, that becomes an `evolution`.

For a derivative, `reading` turns each gate into the planner's record, once. `letters`,
`generators`, `recipes`, `channels`, `cnots` and `parts` fill its fields. What cannot be read off a
gate stands in the table of `known`. `rebinding`, `batching` and `inverses` make new gates from old
ones, and `observables` reads what is measured.
"""
