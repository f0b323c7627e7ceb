"""What does a user call, and read?

`transforms` has `epsr` and its kin, and `derivative_qnode` what they return for a QNode.
`keywords` declares their options for editors and type checkers.
`by_argument`, `effective`, `explain`, `frequencies`, `input_derivatives` and `surrogate` each have
the function of that name. `encoding` interpolates a circuit in its inputs for the last two.
`qnodes` follows a QNode's arguments to its tapes, and `report` lays out what `explain` finds.
"""
