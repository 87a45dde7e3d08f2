"""Gaussians and iterations on an operator."""
