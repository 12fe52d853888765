"""The ray solver's second form: errors in true pixels, with the lenses among the unknowns."""
