"""An exposure's time, site and position, from its header's cards."""
