"""How does PennyLane's workflow reach the package, and who answers a framework's request?

`hooks` lists the functions of PennyLane's that are wrapped, and `wrappers` says what happens in
them. `dot` holds the one wrapper that acts under every method. `opening` adds the device to a call.
`running` makes the forward pass, and holds the two executors: the device and the meter. On the way
to the device, `result_cache` keeps different tapes apart, and `batch_of_one` keeps the axis of a
batch of one.

`backward` holds the one class that owns the derivatives of a call. It gets its plans from
`planning`, which chooses among `tape_plans`, and each plan's tapes from `derivatives`. `products`
multiplies its Jacobians with a framework's factors, and `samples` chooses the samples for that. JAX
shows its cotangent only at our `jax_boundary`.

Under `explain`, the `meter` counts what a device would bill, and a `dry_run` keeps the record.
"""
