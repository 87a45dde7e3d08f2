"""`uj.nn.Classes`: its names and lengths on the host, its arguments, and the class itself."""
