"""Which shifted circuits give the derivative along one direction at the least cost?

For the angle of RY(a, 0) under ⟨Z₀ + Z₁⟩, the `stencil` is

    ½ · (a + π/2)  −  ½ · (a − π/2),    of which only Z₀ is read.

`reach` finds a direction's terms and frequencies, `parameter_shift` what that method would spend on
it, and `chooser` picks among the rules of a spectrum and the gate's own `recipes`.
"""
