"""Which first derivatives can be read by turning the observable, and not the gates?

For RY(a, 0), RY(b, 1), CNOT(0, 1), RX(c, 1) and ⟨Z₁⟩, cut the circuit after the CNOT. The
generators Y₀ and Y₁ have become Y₀X₁ and Z₀Y₁ there, and that of c is X₁. Run RX(c, 1), turn by
±π/2 about Z₁, undo RX(c, 1), and measure those words: each difference is a derivative.

`elements` takes the circuit apart, `cuts` moves the generators and chooses where to read them,
`candidates` chooses the parameters that gain by it, and `readings` rewrites the demand.
docs/method.md has the proof.
"""
