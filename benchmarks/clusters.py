"""Both ends of a clustering beside SciPy's: a tree from precomputed costs, and a cut of a tree."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist, squareform

import ultrajax as uj
from benchmarks.timing import check, compiled, peak_growth, race


def _points(n):
    return np.random.default_rng(0).random((n, 2))


def _from_costs(n, is_square):
    """SciPy takes only the condensed costs, and gets them ready-made."""
    condensed = pdist(_points(n))
    costs = squareform(condensed) if is_square else condensed
    rivals = {
        "ultrajax": lambda: uj.from_points(costs, metric="precomputed"),
        "scipy": lambda: linkage(condensed),
    }
    uj.from_points(condensed[:3], metric="precomputed")  # Starts JAX.
    memory = peak_growth(rivals["ultrajax"]) / costs.nbytes
    check(rivals["ultrajax"]().f[n:], rivals["scipy"]()[:, 2], 1e-6)
    return race(rivals, rounds=3, warm=False) | {"memory": memory}


def _cut(n, is_by_count):
    D = uj.from_points(_points(n))
    Z = uj.to_linkage(D)
    keyword, criterion = ("n_clusters", "maxclust") if is_by_count else ("height", "distance")
    value = 10 if is_by_count else float(Z[-n // 10, 2])
    rivals = {
        "ultrajax": compiled(lambda D, value: uj.cut(D, **{keyword: value}), D, value),
        "scipy": lambda: fcluster(Z, value, criterion),
    }
    ours, theirs = (np.asarray(rival()) for rival in rivals.values())
    # The same partition, under other numbers.
    check(np.unique([ours, theirs], axis=1).shape[1], [ours.max() + 1, theirs.max()], 0)
    return race(rivals, rounds=3)


WORK = {
    "A tree from condensed costs": lambda n: _from_costs(n, is_square=False),
    "A tree from square costs": lambda n: _from_costs(n, is_square=True),
    "A cut at a height": lambda n: _cut(n, is_by_count=False),
    "A cut into 10 clusters": lambda n: _cut(n, is_by_count=True),
}


def measure(work, n):
    return WORK[work](n)
