"""The numerical work behind the nodes, on NumPy arrays. Nothing here knows about autograd."""
