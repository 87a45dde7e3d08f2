"""Adapters for Lineax and NumPyro. Each needs its extra, and is imported only on request."""
