"""The computed energy function, and the calls that produce it."""
