"""Binary trees from traced values, with the very arrays that `_host/` would build.

`gaps.py` finds each node's parent from a list of gaps, and `spanning.py` from `distances.py` or
`costs.py`. `layout.py` turns those into a tree's arrays, with `contract.py` for the rounds.
"""
