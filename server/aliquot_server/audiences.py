"""Who may download under each level of access, as a curator is told."""

AUDIENCES = {
    "public": "anyone who can reach the web site",
    "invited": "every researcher whom you have invited or given a token",
    "listed": "only the researchers granted it",
}
