"""What all methods share above the nodes: the reference, the configurations, and the results."""
