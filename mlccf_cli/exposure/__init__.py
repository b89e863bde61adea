"""One exposure, from its spectrum to its row in the result table."""
