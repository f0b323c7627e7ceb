"""What does a user call, and read?

`transforms` has `epsr` and its kin, and `derivative_qnode` what they return for a QNode.
`keywords` declares their options for editors and type checkers.
`by_argument`, `effective`, `explain` and `frequencies` each have the function of that name.
`qnodes` follows a QNode's arguments to its tapes, and `report` lays out what `explain` finds.
"""
