"""What takes many Fock builds at one geometry: excited states and stability."""
