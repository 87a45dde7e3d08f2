"""NumPy code that prepares a tree. It may raise, and branch on values."""
