"""The lowrank-hinf command."""
