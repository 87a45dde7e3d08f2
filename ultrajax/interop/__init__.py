"""Adapters for SciPy, Lineax and NumPyro, imported on request. The last two need their extras."""
