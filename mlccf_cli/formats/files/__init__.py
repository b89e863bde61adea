"""Files as bytes, text and FITS units: finding, opening and decoding them."""
