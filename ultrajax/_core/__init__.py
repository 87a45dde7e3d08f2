"""The three objects that everything else is built on: `Tree`, `Ultrametric` and `Factor`."""
