"""Draw a tree as indented text."""

from collections.abc import Callable

from ultrajax._host.preorder import Preorder


def format_tree(preorder: Preorder, describe: Callable[[int], str], max_lines: int) -> str:
    """One line per node, in pre-order. The Python loop covers only the lines shown."""
    lines, indents = [], {-1: ""}
    for position, node in enumerate(preorder.nodes[:max_lines]):
        parent = preorder.parent[position]
        branch, trunk = ("├─ ", "│  ") if preorder.next_sibling[position] >= 0 else ("└─ ", "   ")
        if parent < 0:
            branch = trunk = ""
        lines.append(f"{indents[parent]}{branch}{describe(node)}")
        indents[position] = indents[parent] + trunk
    if hidden := len(preorder.nodes) - len(lines):
        lines.append(f"... and {hidden:,} more nodes")
    return "\n".join(lines)
