"""A tape's way to the planner, and back.

`prepare` and `forward` act before even the forward pass. For a derivative, `variables` says what it
is taken in, `averages` reads its measurements, and `problems` makes the planner's
record of it all. `planning` asks the planner, and `derivatives` returns the shifted tapes with the
function that sums their results. `labels` keeps odd wire labels from being misread on the way, and
`blanks` stand in for results, `samples` picks some of a batch, `seeds` seeds a draw, and
`linearity` tests the transforms that the results pass through.
"""
