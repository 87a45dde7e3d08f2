"""How each kind of platform steps through the rounds. No recurrence lives here.

`Looped` belongs to no platform. A recurrence whose step is slow to compile may ask for it.

A schedule has these methods, for arrays over the slots:

- `scan(spans, step, state, reverse=False)` applies `step(level, state)` across the spans.
- `push(link, factor, values, fold)`: as each fork is removed, its value times its factor
  goes into the fork that it links to.
- `pull(link, factor, values, fold)`: as each fork is restored, it takes in the finished
  value of the fork that it links to, times its factor. This is the transpose of `push`.
- `sweep_up((entry, first, second), factor, x, source)`: `segment_sum` `x` into `entry`, and push
  that along `first`. Push the result, times `factor`, along `second` into `source`. It returns
  the first push, and what each fork holds of the second, without its own product.
- `sweep_down((first, second), factor, values, source)`: pull `values` along `first`, then pull
  `source` plus `factor` times that along `second`. It returns both.
- `join(parts, own, clusters, joined)`: as each fork is removed, its row of `clusters`, an array
  over the points, becomes `joined(own, above, beside, below)`.
- `compose_along(link, maps, composed)`: each fork's map, composed with all that its links lead to.
  The sink holds the identity.
- `over_batch(linear, indices, x, axis)` is `linear(indices, x, axis)`, perhaps in parts of a batch.
- `scatter(fold, keys, values, size, by_rows)` is `segment_sum` for keys that repeat little, and
  `gather(values, keys, by_rows)` is its transpose. `by_rows` says that the caller keeps the axis
  of the keys last in memory.
- `sum_rows(values)` sums over the first axis, and keeps it.
- `reorder(values, order)` is `values[order]`, where the caller keeps that axis last in memory.
- `fold_by_key(fold, keys, order, values, size, steady)` is `segment_sum` for keys that may repeat
  without bound. `keys[order]` is in runs, and an `order` of `None` is found by sorting. A `steady`
  sum must not drift, whatever that costs.
- `when(needed, function, values)` may skip a `function` that changes nothing unless `needed`.
"""

from ultrajax._plumbing.schedules.accelerator import Accelerator
from ultrajax._plumbing.schedules.cpu import Cpu
from ultrajax._plumbing.schedules.looped import Looped, short_loop

Schedule = Accelerator | Cpu

__all__ = ["Accelerator", "Cpu", "Looped", "Schedule", "short_loop"]
