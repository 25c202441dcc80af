"""Services with no mathematics in them: input checks, memory, threads, compilation, progress."""
