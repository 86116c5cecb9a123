"""Spin-orbit coupling, between states written out as determinants."""
