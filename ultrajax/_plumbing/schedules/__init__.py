"""How each kind of platform steps through the rounds. No recurrence lives here.

`Accelerator` unrolls the rounds and `Looped` loops over them. `Cpu` is a `Looped` that walks where
that is faster. Their arrays have a row for each slot, and a `link` gives each slot a later one.

- `scan` applies `step(level, state)` to one span of slots after another.
- `push`: as each fork is removed, its value times its factor goes into the fork that it links to.
- `pull`, the transpose: as each fork is restored, it takes in that fork's value times its factor.
- `join`: as a fork is removed, its row of `clusters` becomes `joined(own, above, beside, below)`.
- `compose_along` composes each fork's map with all that its links lead to. The sink's does nothing.

The rest are plain operations, which each platform does fastest in its own way:

- `over_batch(linear, indices, x, axis)` is `linear(indices, x, axis)`, perhaps in parts of a batch.
- `in_one_part` is the same call, for a `linear` that must see the whole batch.
- `sum_over_rows(pull, indices, x, cotangent)` is that call of `pull`, perhaps in parts too. That
  gives a pytree that is linear in `x` and summed over rows, and rows that do not depend on `x`.
- `scatter` is `segment_sum` for keys that repeat little, and `gather` is its transpose. `by_rows`
  says that the caller keeps the axis of the keys last in memory, as it does for `reorder`.
- `fold_by_key` is `segment_sum` for keys that may repeat without bound. `keys[order]` is in runs,
  and an `order` of `None` is found by sorting. A `steady` sum must not drift, whatever that costs.
- `sum_rows` sums over the first axis, and keeps it. `reorder(values, order)` is `values[order]`.
- `when(needed, function, values)` may skip a `function` that changes nothing unless `needed`.
"""

from ultrajax._plumbing.schedules.accelerator import Accelerator
from ultrajax._plumbing.schedules.cpu import Cpu
from ultrajax._plumbing.schedules.looped import Looped, repeated, short_loop

Schedule = Accelerator | Cpu

__all__ = ["Accelerator", "Cpu", "Looped", "Schedule", "repeated", "short_loop"]
