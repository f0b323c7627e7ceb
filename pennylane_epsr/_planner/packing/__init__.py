"""Which executions share a tape? They and their shots stay as they are.

`tapes` lists what each holds, under one kind of `stacking`. So

    a + π/2    measure Z₀    100 shots
    a − π/2    measure Z₀    100 shots

are two tapes on hardware. On `default.qubit` they are one stack, with RY([a + π/2, a − π/2]).
"""
