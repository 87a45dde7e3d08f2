"""Host code that says what an operator is: its class and its picture."""
