"""What crosses the network: identities, invites, samples and receipts."""
