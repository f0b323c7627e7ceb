"""Which executions, with how many shots?

In goes a `Demand`. For the gradient of ⟨Z₀ + 2·Z₁⟩ after RY(a, 0) and RY(b, 1), it holds four
shifts. Those of a and of b disturb different terms, and both terms have one basis, so at 100 shots
the `Schedule` has two executions:

    a + π/2, b + π/2    measure Z₀ and Z₁    100 shots
    a − π/2, b − π/2    measure Z₀ and Z₁    100 shots

`bases` and `commuting` group the terms. `layout` lists the `cells` that are needed, and puts
variants and bases together with the help of `sharing`. The `policy` says what may be spent, and
`portions` spends that for each entry of a shot vector. `shots` shares it by the `model` variance,
and `counts` keeps the distinct counts few. `matching` finds the fewest shots for parameter-shift's
noise. `rows` sizes the rows of IBM's jobs. `schedule` lists the result, and `printing` makes a
table of it. Nothing here knows a derivative or a tape.
"""
