"""The border with PennyLane's operators. No other folder asks a gate what it is.

Each of its folders imports only from those after it here. `rewriting` changes a circuit until it
can be shifted, `reading` turns a gate into the planner's record, `copying` makes changed copies of
gates, and `operators` holds our own. All of them see through `wrappers`, look up what cannot be
read off a gate in `known`, and ask once for all gates that share their `signatures`.
"""
