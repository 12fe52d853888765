import os

# Set before torch loads. Its idle threads otherwise spin, which slows training tests manyfold on shared cores.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
