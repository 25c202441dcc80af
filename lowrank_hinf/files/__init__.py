"""Reading and writing systems, energies and states."""
