"""Newick and NEXUS, read and written."""
