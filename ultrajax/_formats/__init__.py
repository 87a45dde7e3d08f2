"""Tree files. `reading.py` takes a file through three folders, in this order:

1. `text/` turns bytes into text.
2. `statements/` cuts the text at its semicolons, and masks comments and quotations.
3. `trees/` finds the statements that are trees, parses them, and names their tips.

`writers/` goes the other way, from an operator to Newick or to a SciPy linkage.

The parser is our own because none of DendroPy, Biopython, scikit-bio, TreeSwift and newick read all
of a set of real files, a very deep tree and a file with a byte-order mark.
"""
