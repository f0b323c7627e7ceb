"""How does PennyLane's workflow reach the package?

For `qml.grad` of a QNode with `diff_method="epsr"`, `names` turns that word into the transform,
`config` parses the options and reads the device, and `running` takes the tapes to it. On that way
`result_cache` keeps different tapes apart, `products` multiplies the derivatives with the
framework's factors, and `batch_of_one` keeps such a batch's axis. `points` lists the functions that
are wrapped.
"""
