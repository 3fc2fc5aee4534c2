"""The algebra. Every operation is: to slices, a matrix kernel, and back."""
