"""Nodes, coefficients and shot counts. Nothing here knows of circuits.

For the frequency 1, the rule of least variance is f′(x) = ½·f(x + π/2) − ½·f(x − π/2).
"""
