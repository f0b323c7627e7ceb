"""How do a QNode's tapes depend on its arguments?

For a QNode that applies RX(2·x[0]) and RY(x[0]·x[1]), called with x = (0.5, 0.3), a `QNodeTrace`
holds one tape with the parameters (1.0, 0.15), and their Jacobian

    2.0  0.0
    0.3  0.5

Three routes lead from there to a derivative in the arguments. They differ in who applies the
Jacobian, and when:

- `arguments` hands its columns to the planner, which can then shift a whole argument. That needs
  plain numbers.
- `by_argument` hands over the same columns, but in a gate on the tape, as there it is the framework
  that asks for the derivative, after a forward pass.
- `gatewise` multiplies the gates' derivatives with it after the run. Only that works while the
  Jacobian is traced, and only that keeps `param_shift`'s options for single gates.

`shapes` gives the result PennyLane's shape. `inputs` flattens a call's arguments, `trace` builds
its tapes, and `routed` is a QNode that runs such tapes when called.
"""
