"""Results out: tables and the terminal."""
