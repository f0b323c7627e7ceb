"""How does PennyLane's workflow reach the package? Only this room uses its private names.

For `qml.grad` of a QNode with `diff_method="epsr"`, `names` turns that word into the transform,
`config` parses the options and reads the device, and `running` takes the tapes to it. `products`
multiplies the derivatives in a batch of data. `compat` has the hooks and the versions' differences.
"""
