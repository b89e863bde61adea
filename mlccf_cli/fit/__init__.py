"""The one fit: search, refine, and test whether a component is there."""
