"""Whole programs, drawn at random in every dimension at once.

`drawing` makes a `Program` from a seed, of the `shipped` gates and the `templates`, and leaves out
what is not `runnable`. A `trial` runs it beside the plain `simulation`, `checking` judges that, and
`shrinking` cuts a failing one down. Nothing here shares code with the package.
"""
