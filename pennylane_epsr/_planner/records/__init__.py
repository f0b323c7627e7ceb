"""What the planner is told: frozen, hashable records, which a test can write by hand.

A `problem` holds the `gates`, the `measurements` and the derivatives that are wanted. A `device`
says what may be sent and how it is billed. The planner reads nothing else, so its input is also the
key under which its answers are kept.
"""
