"""Polynomial control systems and their terms."""
