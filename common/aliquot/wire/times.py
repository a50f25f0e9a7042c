"""Python's times as protobuf's."""

import datetime as dt

from google.protobuf.duration_pb2 import Duration
from google.protobuf.timestamp_pb2 import Timestamp


def timestamp(moment: dt.datetime) -> Timestamp:
    message = Timestamp()
    message.FromDatetime(moment)
    return message


def duration(span: dt.timedelta) -> Duration:
    message = Duration()
    message.FromTimedelta(span)
    return message
