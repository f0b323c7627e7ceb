"""Which gates can move, and which terms does each reach?

In goes a tape. `prepare` runs before even its forward pass, and decomposes what cannot be shifted.
`circuit` then finds the angles, and `cones` the terms that each gate reaches. For ⟨Z₀ + X₁⟩:

    RY(a, 0)    Angle(gate=0, slot=0) is a    reaches Z₀ and X₁
    CZ(0, 1)                                  reaches X₁
    RZ(b, 0)    Angle(gate=2, slot=0) is b    reaches nothing, as it commutes with both
"""
