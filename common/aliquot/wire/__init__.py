"""What crosses the network. docs/protocol.md describes it.

v1/                           the messages, generated from protos/
compatibility.py              what each end tells the other of its software
proposals.py                  the digest of a study's terms, and the limits of a proposal
chunks.py  receipts.py        a sample's rows, and its signed public numbers
invite.py  enrolment.py       joining a coordinator
identity.py  certificates.py  a member's key and certificate
lineage.py                    a coordinator's CAs, where it has had several
address.py  channel.py        reaching a coordinator
stalls.py                     slow lines, and transfers that stop
causes.py                     why a call failed, as a code
times.py                      times as messages
"""
