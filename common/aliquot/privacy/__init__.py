"""Noise, its calibration and the only source of entropy."""
