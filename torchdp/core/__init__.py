"""What every call stands on: inputs, options, the memory budget, products, results and files."""
