"""The web site.

server.py  app.py                        the listener and the routes
request_context.py  security_headers.py  what every request passes through
signing_in.py                            sessions
catalogue.py  files.py                   a researcher's pages, and downloads
curator.py                               the curator's pages
wording.py  snippets.py                  the pages' sentences, and lines of code to paste
"""
