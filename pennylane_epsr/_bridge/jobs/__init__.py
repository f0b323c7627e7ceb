"""How are a schedule's executions packed for one device? They and their shots stay as they are.

`tapes` and `stacks` say which executions share a tape, `tapes` and `measurements` build those,
`batches` sorts them into calls to the device, and `results` takes the results apart. So

    a + π/2    measure Z₀    100 shots
    a − π/2    measure Z₀    100 shots

are two tapes on hardware. On `default.qubit` they are one stack, with RY([a + π/2, a − π/2]).
"""
