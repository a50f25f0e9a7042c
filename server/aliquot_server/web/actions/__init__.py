"""The curator's forms. Each has a page of its own that says what it will do.

base.py      what every form passes through
members.py   invite and revoke
proposing.py propose and amend
studies.py   open, cancel, close, admit, revise, and decide a follow-up
releases.py  describe, set access and withdraw
"""

from aliquot_server.web.actions import members, proposing, releases, studies

ROUTES = [action.route() for module in (members, proposing, studies, releases) for action in module.ACTIONS]
