"""A tape's way to the planner, and back.

`prepare` and `forward` act before even the forward pass. For a derivative, `variables` says what it
is taken in, `averages` reads its measurements, and `problems` makes the planner's record of it all.
`joined_wires` adds the terms that gates reach only through the transforms on a device.
`planning` chooses the plans of a call, and `spending` shares a budget among them. Each `tape_plan`
builds its shifted tapes, and `derivatives` returns those with the function that sums their results.

The `meter` counts what a device bills, and a `dry_run` records that while `blanks` stand in for
results. `labels` keeps odd wire labels from being misread on the way, `samples` picks some samples
of a batch, `seeds` seeds a draw, and `linearity` tests the transforms that results pass through.
"""
