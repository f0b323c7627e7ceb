"""What a gradient will cost, beside parameter-shift: as numbers, a table and a figure.

`dry_gradient` runs a model forwards and backwards with no device behind it, and `isolation` leaves
the model as it was. `assembly` then makes the `report` from the meter's count and from the planned
`gradients`. The report holds the `bill` of both methods, any `objections` to comparing them,
`advice` on a larger growth, and the `rows` of the parameters, whose names come from `naming`.
`table` and `plot` lay those rows out.
"""
