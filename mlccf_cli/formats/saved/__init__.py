"""The files that mlccf itself writes, and the upgrade of older ones."""
