"""From a file, or a foreign object, to a ``Spectrum``."""
