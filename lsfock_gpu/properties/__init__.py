"""What is asked of a solved SCF: forces, the Hessian, excited states and stability."""
