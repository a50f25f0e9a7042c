"""Mail and webhooks about what waits for a steward or a curator. Each end works out its own events.

events.py      the kinds of event, and all the words that a notification can hold
settings.py    where a home's notifications go
dispatcher.py  what is sent when: each event once, and only so many messages
delivery.py    the sending itself, in a process of its own
"""
