"""How are a schedule's executions packed for one device? They and their shots stay as they are.

`packing` and `stacks` say which executions share a tape. `building`, `reversal` and `measurements`
make those tapes, `batches` sorts them into calls to the device, and `results` brings what comes
back to its declared shapes. So

    a + π/2    measure Z₀    100 shots
    a − π/2    measure Z₀    100 shots

are two tapes on hardware. On `default.qubit` they are one stack, with RY([a + π/2, a − π/2]).
"""
