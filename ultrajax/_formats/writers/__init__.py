"""From an operator to Newick text, or to a SciPy linkage."""
