"""What does a user call, and read?

`transforms` has `epsr` and its kin, and `derivative_qnode` what they return for a QNode.
`keywords` declares their options for editors and type checkers.
`by_argument`, `effective`, `explain`, `frequencies` and `input_derivatives` each have the function
of that name. `encoding` finds out how the inputs of that last function enter a circuit.
`qnodes` follows a QNode's arguments to its tapes, and `report` lays out what `explain` finds.
"""
