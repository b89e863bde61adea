"""The paper: correlation, combination schemes, peak and error. Arrays in, arrays out."""
