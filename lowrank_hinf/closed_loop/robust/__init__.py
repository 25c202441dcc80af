"""H∞ control from sensors: the limits of gamma, and a linear controller that is measured on the full plant."""
