"""Large matrices: factorisations, shifted solves, and the Sylvester, Lyapunov and Riccati equations."""
