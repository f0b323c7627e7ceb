"""Which terms does each gate reach, and which shifts can therefore share a circuit?

For ⟨Z₀ + X₁⟩, the `sweep` finds

    RY(a, 0)    reaches Z₀ and X₁
    CZ(0, 1)    reaches X₁
    RZ(b, 0)    reaches nothing, as it commutes with both

and the `colouring` puts shifts together that disturb none of each other's terms.
"""
