"""What the real TPU and CUDA compilers make of our programs, with no such device present."""
