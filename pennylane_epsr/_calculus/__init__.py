"""Which weighted sum of shifted terms is each derivative?

In go a circuit, its measurements and the wanted derivatives. Out comes a `Demand`, which is plain
data. For RY(a, 0), RY(b, 1) and ⟨Z₀ + 2·Z₁⟩, the gradient is

    ∂/∂a = ½·Z₀(a + π/2) − ½·Z₀(a − π/2)
    ∂/∂b = ½·2·Z₁(b + π/2) − ½·2·Z₁(b − π/2)

Each line is an `Output`, and leaves out the term that its parameter cannot reach. Nothing here
knows a shot count or a tape.
"""
