"""Curve fitting with error bars."""
