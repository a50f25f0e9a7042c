"""The coordinator's work: reading measurements back from rows, and one model of all sites.

read_back.py                    the contributions by round
marginals.py, products.py       the sites' measurements, read back and averaged
site_weights.py                 how much each site counts
shrinkage.py                    noise taken out of the associations
associations.py                 the model that has those associations, with the clipping undone
combine.py                      the next round's hints, and the pool
effective_rows.py               what the pool is worth
"""
