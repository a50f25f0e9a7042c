"""A release: the signed archive that researchers download. docs/releases.md describes it.

manifest.py  receipts.py  datapackage.py  what it says about itself
analysis.py  follow_ups.py                its answers and worth for one column; what was asked of it later
about.py                                  the curator's words: cohort, terms, contact, citation and note
signature.py  seal.py                     the signatures on the manifest, and on every byte
writing.py                                making one
verification.py  samples.py               checking one, and its rows against its receipts
reading.py                                loading its rows
links.py  inflating.py                    addresses and tokens, and unpacking a download
"""
