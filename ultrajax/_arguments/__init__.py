"""How arguments become arrays and names, and what to tell a caller whose input looks wrong."""
