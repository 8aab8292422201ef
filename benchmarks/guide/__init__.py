"""Finding your way: what `list` and `inspect` print."""
