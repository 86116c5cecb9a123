"""Answering SHARC, the surface-hopping program, through its files."""
