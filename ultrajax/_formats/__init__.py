"""Newick and NEXUS read, and Newick and SciPy's linkages written."""
