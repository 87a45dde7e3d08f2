"""The spectrum of a graph's edge-connectivity matrix, from its Gomory-Hu tree.

The minimum cut between two vertices is the lightest edge on their path in that tree.
With the degrees on its diagonal, the matrix of all minimum cuts is ultrametric.
"""

import networkx as nx
import numpy as np

import ultrajax as uj


def connectivity_matrix(graph):
    """The operator for a graph on the vertices 0..n-1."""
    cuts = np.array(list(nx.gomory_hu_tree(graph).edges(data="weight")), int)
    degrees = [graph.degree(vertex) for vertex in range(len(graph))]
    return uj.from_graph((cuts[:, :2], cuts[:, 2]), kind="widest").add_diagonal(degrees)


def main():
    graph = nx.karate_club_graph()
    nx.set_edge_attributes(graph, 1, "capacity")
    A = connectivity_matrix(graph)
    spectrum = np.asarray(uj.eigvalsh(A))

    cuts = [
        [graph.degree(i) if i == j else nx.minimum_cut_value(graph, i, j) for j in graph]
        for i in graph
    ]
    np.testing.assert_array_equal(A.to_dense(), cuts)
    expected = np.linalg.eigvalsh(cuts)
    print(f"all {len(graph)} x {len(graph)} entries match; the class is {uj.classify(A)!r}")
    print("largest eigenvalues from the tree:    ", spectrum[-5:].round(3))
    print("largest eigenvalues from minimum cuts:", expected[-5:].round(3))
    print(f"{uj.count_eigenvalues(A, 1)} of the {len(graph)} are below 1, with their repeats")
    return spectrum, expected


if __name__ == "__main__":
    main()
