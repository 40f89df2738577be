"""One typed function for each kernel, in a module and under a name like the kernel's own.

A wrapper checks the types, shapes and padding that its kernel relies on, and allocates the outputs
and the scratch. `acmescan.model.kernels.layouts` names the rows of the buffers.
"""
