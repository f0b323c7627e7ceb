"""Of which terms is each measurement made, and by which formula?

For `qml.var(Z(0) + 2 * X(1))`, the `catalogue` lists the terms Z₀, X₁ and Z₀X₁, and the sums
O = Z₀ + 2·X₁ and O² = 4·Z₀X₁ + 5. The measurement's formula is ⟨O²⟩ − ⟨O⟩², and `jets` gives the
derivatives of such a formula from those of its means.
"""
