"""What turns the kernels into machine code and runs them."""
