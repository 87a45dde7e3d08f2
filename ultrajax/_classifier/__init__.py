"""`uj.nn.Classes`: the class, its arguments and programs, its names, and their seal."""
