"""Whole programs, drawn at random in every dimension at once.

`drawing` makes a `Program` from a seed, `checking` runs it beside the plain `simulation`, and
`shrinking` cuts a failing one down. Nothing here shares code with the package.
"""
