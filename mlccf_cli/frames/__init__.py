"""Air and vacuum, time, and the barycentric correction."""
