"""The C++ source of the kernel, and where the library that is built from it lies."""
