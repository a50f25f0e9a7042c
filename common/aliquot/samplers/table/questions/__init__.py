"""The rounds that answer a study's questions. Method: docs/questions.md. Proof: docs/proofs/questions.md.

sampler.py      the `table` sampler with these rounds after its own
rounds.py       their numbers, their parts of the budget, and their rows
hints.py        what the coordinator sends, read as from a dishonest sender
measure.py      a row's figures and their noisy sum: the only code here that sees a real row
carriers.py     the noisy sum as rows, and back
models.py       the four models, fitted on weighted synthetic rows
reference.py    the synthetic rows that stand in for the patients
design.py       choosing the hints
ball.py         the ellipsoid in the hints, to which rows are clipped
evidence.py     the sites' sums together
estimate.py     from those sums to an estimate and its interval
answers.py      the answers as they are released
agreement.py    making the released rows give the answers
forecast.py     an answer's precision, before any row is seen
"""
