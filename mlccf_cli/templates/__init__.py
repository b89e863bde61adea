"""From a template spectrum to a function that can be evaluated at any shift."""
