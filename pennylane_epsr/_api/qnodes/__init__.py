"""How do a QNode's tapes depend on its arguments?

For a QNode that applies RX(2·x[0]) and RY(x[0]·x[1]), called with x = (0.5, 0.3), a `QNodeTrace`
holds one tape with the parameters (1.0, 0.15), and their Jacobian

    2.0  0.0
    0.3  0.5

`arguments` shifts along its columns, `gatewise` multiplies the gates' derivatives with it, and
`shapes` gives the result PennyLane's shape. `inputs` flattens a call's arguments, `trace` builds
its tapes, and `routed` is a QNode that runs such tapes when called.
"""
