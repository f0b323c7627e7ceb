"""How does PennyLane's workflow reach the package?

For `qml.grad` of a QNode with `diff_method="epsr"`, `names` turns that word into the transform,
`config` parses the options, `opening` adds the device to them, and `running` makes the forward
pass. A `runner` takes tapes to the device. On that way `result_cache` keeps different tapes apart,
and `batch_of_one` keeps the axis of such a batch. `points` lists the functions that are wrapped.
Before any of that, `dot` keeps a trainable coefficient that PennyLane would drop.

On the way back, `products` multiplies the derivatives with the framework's factors. `cotangents`
chooses the samples for that, and a `jacobian_store` runs each of them once. JAX shows its cotangent
only at our `jax_boundary`. `threads` says whether a call belongs to a dry run of `explain`.
"""
