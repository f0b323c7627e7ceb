"""The public transforms, each a thin user of a plan."""
