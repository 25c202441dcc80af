"""Linear H∞ control: the limits of gamma, and a controller that is measured on the full plant."""
