"""Remove a binary tree's forks round by round, as `_contract` in `_host/levels.py` does."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._host.levels import NONE, rounds
from ultrajax._plumbing.indexing import gather, iota, set_at
from ultrajax._plumbing.sharding import varying_alike

# The rounds of one loop all take the time of its first. A round this large gets a loop to itself.
_LARGE_ROUND = 2**14


class _State(NamedTuple):
    """Forks are numbered in pre-order, and `NONE` pads the list of those that are `alive`.

    Attributes:
        port: where each fork hangs.
        at_port: `(2n, 2)`, the cluster that hangs at each port, and the live fork below that.
        removed: `(n, 6)`, by slot: the fork, its ancestor, its child and its three parts.
    """

    alive: Array
    port: Array
    at_port: Array
    removed: Array


def contract(leaf_port: Array, port: Array) -> tuple[Array, dict[str, Array]]:
    """From the ports of the leaves and the forks: each fork's slot, and the links of `Levels`."""
    n, forks = len(leaf_port), iota(len(port))
    hung = jnp.full((2 * n - 1, 2), NONE).at[:n, 0].set(iota(n)).at[n:, 1].set(forks)
    at_port = set_at(jnp.full((2 * n, 2), NONE), jnp.append(leaf_port, port), hung)
    state = varying_alike(_State(forks, port, at_port, jnp.full((n, 6), NONE)))
    large = [[span] for span in rounds(n) if span.size > _LARGE_ROUND]
    for spans in *large, rounds(n)[len(large) :]:
        state = state._replace(alive=state.alive[: n - 1 - spans[0].start])
        state, _ = lax.scan(_round, state, jnp.array(spans, np.int32))
    fork, ancestor, child = jnp.unstack(state.removed[:, :3], axis=1)
    slot = set_at(jnp.full_like(fork, NONE), fork, iota(n))
    links = {"ancestor": gather(slot, ancestor), "child": gather(slot, child)}
    return slot, links | {"parts": state.removed[:, 3:].T}


def _round(state: _State, span: Array) -> tuple[_State, None]:
    alive, port, at_port, removed = state
    forks = jnp.where(alive == NONE, len(port), alive)  # The spare fork stands in for padding.
    left, right = (gather(at_port[:, 1], 2 * forks + side) for side in (0, 1))
    is_end, is_link, slot, place = _choose(alive != NONE, left != NONE, right != NONE, *span)
    up, parts = gather(port, forks), jnp.full_like(alive, NONE, shape=(len(alive), 3))

    # The ends go first, since one may be a part of the link above it.
    for goes in is_end, is_link:
        down = 2 * forks + (gather(at_port[:, 1], 2 * forks) == NONE).astype(np.int32)
        clusters = gather(at_port[:, 0], jnp.stack([up, down ^ 1, down], axis=1))
        parts = jnp.where(goes[:, None], clusters, parts)
        joined = jnp.stack([len(removed) + slot, gather(at_port[:, 1], down)], axis=1)
        at_port = set_at(at_port, jnp.where(goes, up, NONE), joined)

    heirs = jnp.where(is_link, jnp.minimum(left, right), NONE)
    port = set_at(port, heirs, up)
    rows = jnp.column_stack([forks, gather(port, forks) >> 1, heirs, parts])
    alive = set_at(jnp.full_like(alive, NONE), place, alive)
    return _State(alive, port, at_port, set_at(removed, slot, rows)), None


def _choose(is_alive: Array, left: Array, right: Array, start: Array, stop: Array) -> tuple:
    """The *ends* and *links* that the host picks, their slots, and the others' places in the list.

    `left` and `right` say where a live fork is below. Running counts do the work of a sort.
    """
    position, is_end = iota(len(left)), is_alive & ~left & ~right
    past_end = lax.cummin(jnp.where(is_alive & (left ^ right), NONE, position), reverse=True)
    may_go, on_end = (past_end - position) & 1 == 1, jnp.roll(is_end, -1)
    flags = jnp.stack([is_end, may_go, may_go & on_end])
    ends, links, pairs = lax.cumsum(flags.astype(np.int32), 1)

    # All ends go, and the first links fill the round.
    middle = start + ends[-1]
    is_link = may_go & (links <= stop - middle)
    n_pairs = jnp.max(jnp.where(is_link, pairs, 0))
    links, pairs = jnp.minimum(links, stop - middle), jnp.minimum(pairs, n_pairs)

    # Ends that go together with the link above them come first, and those links last.
    of_end = start + jnp.where(jnp.roll(is_link, 1), pairs, n_pairs + ends - pairs)
    of_link = jnp.where(on_end, stop - n_pairs + pairs, middle + links - pairs)
    slot = jnp.where(is_end, of_end - 1, jnp.where(is_link, of_link - 1, NONE))
    return is_end, is_link, slot, jnp.where(is_end | is_link, NONE, position - ends - links)
