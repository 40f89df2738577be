"""What turns the kernels into machine code and runs them: vector type, compiler, cache, loader."""
