"""C99 from whatever is written over the array operations."""
