"""A classifier on a tree: `softmaxes.py`, `losses.py`, `predictions.py` and `scores.py`.

A softmax sweeps the whole tree. `intervals.py` gives the probabilities along one path instead.
Logits are `(..., m)`, and labels are nodes that are in range.
"""
