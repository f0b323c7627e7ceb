"""What does the package need from a version of PennyLane?

`versions` holds what differs between the supported versions. `internals` lists the private names of
PennyLane's that the package relies on.
"""
