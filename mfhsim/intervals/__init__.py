"""Targets c'theta, and the methods that give intervals and regions for them."""
