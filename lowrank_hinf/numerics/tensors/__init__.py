"""Symmetric tensors in packed and tensor-train form. Nothing here knows of control systems."""
