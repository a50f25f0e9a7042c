"""What the coordinator's web site and the steward's desk have in common.

security_headers.py  what every response passes through
forms.py             reading a posted form, and checking where it came from
assets.py            the stylesheet and the icon
wording.py           times and bounds in words
"""
