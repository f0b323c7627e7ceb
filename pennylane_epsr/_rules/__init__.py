"""Nodes, coefficients and shot counts. Nothing here knows of circuits.

For the frequency 1, the rule of least variance is f′(x) = ½·f(x + π/2) − ½·f(x − π/2).

A `rule` is `exact` for a set of frequencies, or holds over a `band`. `weighted` and `uniform` find
its nodes for the two ways to spread shots, and `system` its coefficients. `apportion` makes whole
numbers of shots, `picture` draws a rule, and `checks` cleans what the user typed.
`interpolation` finds nodes that serve many points at once.
"""
