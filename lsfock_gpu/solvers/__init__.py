"""Subspace methods on a product function. They know nothing of molecules."""
