"""Which executions, with how many shots, in which tapes?

In goes a `Demand`. For the gradient of ⟨Z₀ + 2·Z₁⟩ after RY(a, 0) and RY(b, 1), it holds four
shifts. Those of a and of b disturb different terms, and both terms have one basis, so at 100 shots
two executions come out:

    a + π/2, b + π/2    measure Z₀ and Z₁    100 shots
    a − π/2, b − π/2    measure Z₀ and Z₁    100 shots

`bases` groups the terms, `layout` makes the executions, `shots` shares a budget among them, `tapes`
builds what the device gets, and `results` sums what comes back. Nothing here knows a derivative.
"""
