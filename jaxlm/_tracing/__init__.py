"""Turning user code into flat, traced functions, and mapping them over lanes."""
