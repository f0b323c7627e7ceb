"""A circuit as a function of its encoding angles, which are those that depend on the input.

Whatever the classical code does, a circuit's output is a sum of waves in its angles.
`input_call` holds the user's arguments, and `point_forms` finds out how the function takes many
points. `encoded` finds the encoding angles of a tape, and `angle_trace` differentiates them.
`relations` shows which angles move together, `axes` reads their frequencies off the gates, and
`device_noise` checks that the device adds none. `coordinates` chooses the variables of the
interpolation, and `node_values` runs the nodes and interpolates. `chain_rule` leads from
derivatives in the coordinates to derivatives in the input.
"""
