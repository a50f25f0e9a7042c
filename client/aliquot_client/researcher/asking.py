"""Proposing a follow-up, by the route that a download would take."""

from pathlib import Path

from aliquot.errors import StudyError
from aliquot.limits import MAX_QUESTION_BYTES
from aliquot.toml_file import read_toml_text
from aliquot.wire.v1 import release_pb2
from aliquot_client.researcher import over_grpc, over_https
from aliquot_client.researcher.fetch import checked_name, web_route


def propose(
    study: str,
    questions: Path,
    epsilon: float,
    delta: float | None,
    home: Path,
    *,
    token: str | None = None,
    url: str | None = None,
) -> release_pb2.FollowUp:
    text = read_toml_text(questions, "file of questions", StudyError)
    if not text.strip() or len(text.encode()) > MAX_QUESTION_BYTES:
        raise StudyError(
            f"The file {questions} must hold [[questions]], in at most {MAX_QUESTION_BYTES >> 10} KiB."
        )
    request = release_pb2.AskRequest(study=checked_name(study), questions=text, epsilon=epsilon, delta=delta)
    if route := web_route(home, token, url):
        return over_https.ask(request, *route)
    return over_grpc.ask(request, home)
