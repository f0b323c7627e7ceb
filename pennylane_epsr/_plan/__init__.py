"""The circuits to run, and the map from their results to the derivatives."""
