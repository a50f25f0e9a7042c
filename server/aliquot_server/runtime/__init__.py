"""The running coordinator.

serve.py          starts and stops the gRPC ports and the web site
scheduler.py      ends the rounds that are due, and starts their closing
local_address.py  which replica the home's own commands dial
"""
