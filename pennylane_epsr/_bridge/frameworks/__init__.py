"""What the package asks of autograd, torch and JAX. The last two load only when met."""
