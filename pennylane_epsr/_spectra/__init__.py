"""From an operator to its frequencies or its bandwidth."""
