"""Noise, its calibration and the only source of entropy.

randomness.py                                        all entropy
gaussian.py, truncated_laplace.py                    noise on integers
stable_mode.py, eigenvalue.py, urn.py, mixing.py     the mechanisms that the paper's samplers build on
composition.py, stages.py                            how steps add up
risk.py                                              what a guarantee means for an attacker

The proofs in docs/proofs need every margin and error bound here. Sizes of grids bear only on tightness.
"""
