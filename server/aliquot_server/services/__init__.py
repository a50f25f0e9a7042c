"""The gRPC services, one for each file in protos/.

auth.py         what every call passes through
membership.py   enrolment and renewal
site.py         a site's polls and uploads
poll_wakeup.py  wakes a waiting poll
curator.py      opening and steering a study
admin.py        members, access and withdrawal
review.py       a release's texts, rounds and preview
releases.py     downloads and tokens
"""
