"""Finding the inputs of a run and working through them."""
