"""A release: the signed archive that researchers download. docs/releases.md describes it.

manifest.py  receipts.py  datapackage.py  what it says about itself
analysis.py                               its answers, and its worth for one column
signature.py  seal.py                     the signatures on the manifest, and on every byte
writing.py                                making one
verification.py  samples.py               checking one, and its rows against its receipts
reading.py                                loading its rows
links.py  inflating.py                    addresses and tokens, and unpacking a download
"""
