"""Instruments as data: the keys of a description, and how a file is recognised by one."""
