"""The built-in backends, and the protocol through which they and those of other packages are called."""
