"""One folder for each method, named as users call it."""
