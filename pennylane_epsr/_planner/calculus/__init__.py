"""Which weighted sum of values is each derivative?

In goes a `Problem`. Out comes its `expansion`, with the `demand` for the schedule. For RY(a, 0),
RY(b, 1) and ⟨Z₀ + 2·Z₁⟩, the gradient is

    ∂/∂a = ½·Z₀(a + π/2) − ½·Z₀(a − π/2)
    ∂/∂b = ½·2·Z₁(b + π/2) − ½·2·Z₁(b − π/2)

Each line is an `Output`. The `chain` rule leads from the variables through the tape's `parameters`
to the angles, and `formulas` from the observables to the measurements, both in Taylor `jets`.
`needs` notes which derivatives those formulas use, and `unshifted` leaves out a circuit whose
result is known. `sizes`, `noise` and `baseline` say how much each output counts, here and under
parameter-shift. Nothing here knows a shot count or a device.
"""
