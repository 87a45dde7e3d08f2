"""Pure JAX functions on level-ordered arrays. They branch on shapes, and never raise."""
