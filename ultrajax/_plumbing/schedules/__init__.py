"""How each kind of platform steps through the rounds. No recurrence lives here.

`Looped` belongs to no platform. A recurrence whose step is slow to compile may ask for it.

A schedule has these methods, for arrays over the slots:

- `scan(spans, step, state, reverse=False)` applies `step(level, state)` across the spans.
- `push(link, factor, values, fold)`: as each fork is removed, its value times its factor
  goes into the fork that it links to.
- `pull(link, factor, values, fold)`: as each fork is restored, it takes in the finished
  value of the fork that it links to, times its factor. This is the transpose of `push`.
- `push_twice((entry, first, second), factor, x, source)`: sum `x` into the slots `entry`, and push
  that along `first`. Push the result, times `factor`, along `second` into `source`. It returns
  the first push, and what each fork holds of the second, without its own product.
- `pull_twice((first, second), factor, values, source)`: pull `values` along `first`, then pull
  `source` plus `factor` times that along `second`. It returns both.
- `join(parts, own, clusters, joined)`: as each fork is removed, its row of `clusters`, an array
  over the points, becomes `joined(own, above, beside, below)`.
- `compose_along(link, maps, composed)`: each fork's map, composed with all that its links lead to.
  The sink holds the identity.
- `over_batch(linear, x, axis)` applies `linear`, which acts on the first axis, along `axis`.
- `sum_by_key(keys, order, values, size)` is `segment_sum`, where `keys[order]` is in runs.
- `when(needed, function, values)` may skip a `function` that changes nothing unless `needed`.
"""

from ultrajax._plumbing.schedules.accelerator import Accelerator
from ultrajax._plumbing.schedules.cpu import Cpu
from ultrajax._plumbing.schedules.looped import Looped, short_loop

Schedule = Accelerator | Cpu

__all__ = ["Accelerator", "Cpu", "Looped", "Schedule", "short_loop"]
