"""Which weighted sum of values is each derivative?

In go a circuit, its measurements' formulas and the wanted derivatives. Out comes an `Expansion`,
with the `Demand` for the schedule. For RY(a, 0), RY(b, 1) and ⟨Z₀ + 2·Z₁⟩, the gradient is

    ∂/∂a = ½·Z₀(a + π/2) − ½·Z₀(a − π/2)
    ∂/∂b = ½·2·Z₁(b + π/2) − ½·2·Z₁(b − π/2)

Each line is an `Output`. Nothing here knows a shot count or a device.
"""
