"""Feedback laws. Each formula stands once, and gives the NumPy and the CasADi form."""
