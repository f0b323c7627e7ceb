"""What a gradient will cost, beside parameter-shift: as numbers, a table and a figure.

It is made of `calls`: one `qnode_call`, or the `model_calls` of any function. The `report` holds
the `bill` of both methods, any `objections` to comparing them, `advice` on a larger growth, and the
`rows` of the parameters. `table` and `plot` lay those rows out.
"""
