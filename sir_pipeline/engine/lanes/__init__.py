"""Numbers across SIMD lanes, and compiling the functions that are written over them."""
