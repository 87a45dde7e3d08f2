"""The mathematics, in pure JAX. These functions branch on shapes, and never raise."""
