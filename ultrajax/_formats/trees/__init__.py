"""Step 3 of reading: from statements to trees."""
