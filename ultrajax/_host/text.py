"""Draw a tree as indented text."""

import numpy as np

from ultrajax._host.walk import Walk


def format_tree(walk: Walk, f: np.ndarray, max_lines: int) -> str:
    """One line per node, in pre-order. The Python loop covers only the lines shown."""
    lines, indents = [], {-1: ""}
    for position, node in enumerate(walk.nodes[:max_lines]):
        parent = walk.parent[position]
        branch, trunk = ("├─ ", "│  ") if walk.next_sibling[position] >= 0 else ("└─ ", "   ")
        if parent < 0:
            branch = trunk = ""
        kind = "leaf" if walk.is_leaf[position] else "node"
        lines.append(f"{indents[parent]}{branch}{kind} {node}: f = {float(f[node]):.6g}")
        indents[position] = indents[parent] + trunk
    if hidden := len(walk.nodes) - len(lines):
        lines.append(f"... and {hidden:,} more nodes")
    return "\n".join(lines)
