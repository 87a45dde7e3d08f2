"""Gaussians given edge by edge: shapes, dtypes and messages."""
