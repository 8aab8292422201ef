"""A method with all that decides its output: settings, weights and where they lie."""
