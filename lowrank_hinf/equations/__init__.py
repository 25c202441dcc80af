"""Matrix equations: shifted solves, Sylvester, Lyapunov and Riccati. Nothing here knows of tensors."""
