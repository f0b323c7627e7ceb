"""Which executions, with how many shots?

In goes a `Demand`. For the gradient of ⟨Z₀ + 2·Z₁⟩ after RY(a, 0) and RY(b, 1), it holds four
shifts. Those of a and of b disturb different terms, and both terms have one basis, so at 100 shots
the `Schedule` has two executions:

    a + π/2, b + π/2    measure Z₀ and Z₁    100 shots
    a − π/2, b − π/2    measure Z₀ and Z₁    100 shots

`bases` groups the terms, `layout` puts variants and bases together, `policy` and `shots` share
the shots among them, and `schedule` lists the result.
Nothing here knows a derivative or a tape.
"""
