"""One tile of an array to bytes and back: mask, quantised components, corrections."""
