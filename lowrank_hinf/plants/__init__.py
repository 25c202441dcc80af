"""What a plant is: its matrices and terms, its units, and the recording of a function that describes it."""
