"""The model of an exposure: one module for each component."""
