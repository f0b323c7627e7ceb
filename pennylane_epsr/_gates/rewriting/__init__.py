"""The same circuit, in gates that can be shifted.

Before the forward pass, `shiftable` writes each gate so that every trainable number in it can move.
It may `decompose` a gate, if its `smoothness` allows, or give an exponential one of its `forms`,
for which `exponents` makes our own. For a derivative, `postselection` moves to the end, and product
formulas become their `steps`.
`joining` makes one gate of several that differ only in their angles. `observables` rewrites the
measurements that a simulator would misread.
"""
