"""Post-processing that both ends use: densities, scores and the model that draws rows.

marginal.py, density.py     one column's distribution, and its estimate from noisy histograms
choose_design.py            cells and scores for a round
gaps.py                     taking gaps out of noisy measurements
stale_scores.py             hinted scores that do not suit a column
damping.py                  what a site does to its measurements, and the coordinator undoes
model.py, conditional.py    the joint distribution, and balanced draws from it
"""
