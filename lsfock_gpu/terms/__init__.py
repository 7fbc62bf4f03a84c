"""The terms of the energy: each gives its matrix, its model, its response and its derivatives."""
