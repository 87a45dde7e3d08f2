"""Host code that says what an operator is: its class, its linkage, its picture."""
