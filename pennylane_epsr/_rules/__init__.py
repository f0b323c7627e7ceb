"""Nodes, coefficients and shot counts. Nothing here knows of circuits."""
