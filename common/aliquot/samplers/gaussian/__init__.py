"""Samplers for Gaussian populations: the paper's (Ghazi, Hu, Kumar and Manurangsi, 2023), and moments/.

The paper's:     known.py, bounded.py, pairs.py, additive.py, unbounded.py; staged.py is what they share
Read real rows:  frame.py and truncation.py (whiten, clip, sum); the pilots in pilot.py, centre.py and
                 preconditioner.py; each sampler's main stage
Public:          promises.py (the study's keys), tails.py, clipping_bias.py, proposal.py,
                 paper.py (the paper's constants)

These samplers have one round and their rows are pooled as they come, so no constant is part of the protocol.
One that is "free to tune" was chosen by hand. It bears on yield or accuracy, and never on privacy.
"""
