"""Draw a tree as indented text."""

from collections.abc import Callable

from ultrajax._host.walk import Walk


def format_tree(walk: Walk, describe: Callable[[int], str], max_lines: int) -> str:
    """One line per node, in pre-order. The Python loop covers only the lines shown."""
    lines, indents = [], {-1: ""}
    for position, node in enumerate(walk.nodes[:max_lines]):
        parent = walk.parent[position]
        branch, trunk = ("├─ ", "│  ") if walk.next_sibling[position] >= 0 else ("└─ ", "   ")
        if parent < 0:
            branch = trunk = ""
        lines.append(f"{indents[parent]}{branch}{describe(node)}")
        indents[position] = indents[parent] + trunk
    if hidden := len(walk.nodes) - len(lines):
        lines.append(f"... and {hidden:,} more nodes")
    return "\n".join(lines)
