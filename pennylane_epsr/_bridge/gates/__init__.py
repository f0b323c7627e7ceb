"""The border with PennyLane's operators. No other folder asks a gate what it is.

Before the forward pass, `shiftable` writes each gate so that every trainable number in it can be
shifted. It may `decompose` a gate, or give an exponential one of its `forms`. Thus `rewrite` makes
qml.exp(c·X₀ + Z₀, −i·t) an `exponential` of the real t and c, by way of `polynomials`. On its way
to a device that becomes an `evolution`. A `carrier` gate brings a QNode's arguments onto a tape.

For a derivative, `postselection` moves to the end, and product formulas become their `steps`. Then
`reading` turns each gate into the planner's record, once. `letters`, `generators`, `recipes`,
`channels`, `cnots` and `parts` fill its fields, through all `wrappers`, and once for all gates that
share their `signatures`. What cannot be read off a gate stands in the table of `known`.
`observables` reads what is measured. What is not known is tested: a decomposition's `smoothness`, a
gate's `locality`, and all `numbers`.

`rebinding`, `batching` and `inverses` make new gates from old ones, and `conversion` makes
operators from the planner's sums. `hashing` and `shortcomings` know where PennyLane's cache and
parameter-shift go wrong.
"""
