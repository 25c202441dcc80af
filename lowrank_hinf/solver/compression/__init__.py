"""Compression to a basis: the states of interest, the basis, the error estimate and the search for a rank."""
