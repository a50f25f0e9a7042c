"""The web site.

server.py  app.py                        the listener and the routes
request_context.py                       what every request passes through
signing_in.py  forms.py                  sessions, and what a posted form must pass
catalogue.py  files.py                   a researcher's pages, and downloads
forest.py  asking.py                     answers as forest plots, and proposing a follow-up
curator.py                               the curator's pages
preview.py                               the page and rows of a study under review
actions/                                 the curator's forms
wording.py  snippets.py                  the pages' sentences, and lines of code to paste
"""
