"""How do tapes become records, and a schedule tapes?

`hooks` is where PennyLane calls in, with the user's `options`, and where a `call` is put together.
`tapes` takes a tape to the planner and back, with the records that `gates` and `devices` read.
`jobs` builds what is sent. Both work on a tape's `circuit`. `ibm` is a device of our own.
`frameworks` holds all that is asked of autograd, torch and JAX, and `versions` what differs between
PennyLane's. `internals` lists the private names of PennyLane's that are relied on.
"""
