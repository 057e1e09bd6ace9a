"""Descent along the gradients of a JAX simulator."""
