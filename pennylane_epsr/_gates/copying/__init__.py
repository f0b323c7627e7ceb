"""New gates from old ones.

`rebinding` gives a gate other parameters, `batching` takes its batch apart or repeats it, and
`inverses` undoes it. `settings` keeps what a user's gate holds in its attributes, and `contents`
reads those. `checking` tests the copies of such a gate.
"""
