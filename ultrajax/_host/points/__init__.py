"""The exact minimum spanning tree of points, in O(nd) memory.

`boruvka.py` joins each component to its nearest one. Short lists of neighbours settle most of
that, and a search settles the rest: by `boxes.py` in few dimensions, and by `blocks.py` in many.
"""
