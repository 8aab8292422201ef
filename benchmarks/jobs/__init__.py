"""The jobs of `reproduce`: which there are, what they cost, and where they run."""
