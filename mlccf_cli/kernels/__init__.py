"""Loops over pixels. Arrays in, arrays out; no astronomy."""
