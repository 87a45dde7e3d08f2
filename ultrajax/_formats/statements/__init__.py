"""Step 2 of reading: from text to statements."""
