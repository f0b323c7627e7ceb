"""What does a plan come to, for a report?

`costs` counts its executions and its noise, beside parameter-shift's. `rule_summaries` says what it
does for each variable.
"""
