"""From a Python function to cached machine code, which later runs call without importing Numba.

Importing Numba and setting it up takes longer than solving a small scene. So it is imported only to compile.
"""
