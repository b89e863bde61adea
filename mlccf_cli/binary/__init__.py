"""Two stars in one spectrum: TODCOR (Zucker & Mazeh 1994) over many orders."""
