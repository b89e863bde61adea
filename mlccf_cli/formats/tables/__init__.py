"""Tables that users write: logs, target lists, masks and velocities."""
