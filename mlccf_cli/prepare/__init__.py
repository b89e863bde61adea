"""From counts to weighted, continuum-free pixels: bad pixels, continuum, noise."""
