"""The public classes: shapes, dtypes, messages and storage."""
