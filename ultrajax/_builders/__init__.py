"""Host code that turns what a user has into an operator."""
