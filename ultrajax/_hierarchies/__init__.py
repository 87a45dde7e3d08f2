"""Trees with names and exact lengths, on the host, and the readers that go through them."""
