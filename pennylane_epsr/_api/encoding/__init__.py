"""How do a QNode's inputs enter its circuit?

`input_derivatives` is right only if each input moves angles at a constant slope. `input_points`
cleans the input that the user typed. `pointwise` builds the QNode's tape at any point, and runs
many points in one call. `slopes` looks at those tapes' numbers and refuses whatever is not linear.
`axes` then reads each input's frequencies off the gates.
"""
