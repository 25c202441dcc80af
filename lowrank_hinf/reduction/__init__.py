"""Nonlinear balancing, and reduced models."""
