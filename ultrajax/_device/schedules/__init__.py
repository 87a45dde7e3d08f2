"""How each kind of platform steps through the rounds. No recurrence lives here.

A schedule has these methods, for arrays over the slots:

- `scan(spans, step, state, reverse=False)` applies `step(level, state)` across the spans.
- `push(link, factor, values, fold)`: as each fork is removed, its value times its factor
  goes into the fork that it links to.
- `pull(link, factor, values, fold)`: as each fork is restored, it takes in the finished
  value of the fork that it links to, times its factor. This is the transpose of `push`.
- `over_batch(linear, x, axis)` applies `linear`, which acts on the first axis, along `axis`.
- `sum_by_key(keys, order, values, size)` is `segment_sum`, where `keys[order]` is in runs.
- `when(needed, function, values)` may skip a `function` that changes nothing unless `needed`.
"""

from ultrajax._device.schedules.accelerator import Accelerator
from ultrajax._device.schedules.cpu import Cpu

Schedule = Accelerator | Cpu

__all__ = ["Accelerator", "Cpu", "Schedule"]
