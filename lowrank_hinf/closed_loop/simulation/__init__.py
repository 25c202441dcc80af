"""Simulation of a system in time."""
