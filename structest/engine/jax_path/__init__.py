"""Programs in pure JAX: the reference for the kernel, and what runs on a GPU."""
