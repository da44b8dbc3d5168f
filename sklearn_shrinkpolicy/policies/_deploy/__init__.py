"""Putting a fitted policy to use: saving it, and applying it to a frame."""
