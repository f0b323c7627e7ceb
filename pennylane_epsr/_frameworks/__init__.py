"""What the package asks of autograd, torch and JAX. The last two load only when met.

`values` converts their numbers, `trees` walks PennyLane's nested results, `jacobians`
differentiates classical functions, and `guards` turns a derivative that would be wrong into an
error. `graphs` finds tensors and what they were computed from, and `torch_models` puts a module
back as it was.
"""
