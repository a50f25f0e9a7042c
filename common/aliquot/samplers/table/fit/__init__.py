"""Post-processing that both ends use: densities, scores and the model that draws rows."""
