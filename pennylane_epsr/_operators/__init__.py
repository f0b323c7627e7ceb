"""PennyLane's operators, restated so that every trainable number in them can be shifted."""
