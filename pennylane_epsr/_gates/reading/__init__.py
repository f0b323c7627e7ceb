"""What a gate or a measurement is. Nothing here changes a circuit.

`record` turns each gate into the planner's record, once. `letters`, `locality`, `generators`,
`grad_recipes`, `channels`, `broadcasting`, `cnots` and `parts` fill its fields. `natives` knows the
plugins' hardware gates, and `instructions` takes the angles out of a gate. `agreement` checks what
a user's gate says about itself. `evolutions` finds those that a device cannot run as rotations.
`observables` reads what is measured, `terms` opens its sums and products, `powers` turns its powers
into matrices, and `samplings` counts what a simulator draws for it. `usable` refuses the numbers
that no derivative can use.
`numbers` lists all that a gate holds. `hashing` and `shortcomings` know where PennyLane's cache and
parameter-shift go wrong.
"""
