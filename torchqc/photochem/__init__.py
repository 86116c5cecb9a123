"""What gradients and couplings are for: scans, minima, intersections and surface hopping."""
