"""What a client of version 1 sends, every later server must answer as version 1 did."""

import pytest

import fsserver.service.procedures  # noqa: F401  It declares every request.
from protocol import disk, fs
from tests.diskserver.running import packed
from tests.frozen.exchanges import WIRE, Comparison, connection, decoded, exchange, load, proof


def recordings(prefix):
    return sorted(path.stem for path in WIRE.glob(f"{prefix}*.txt"))


def with_todays_nodes(value, renamed):
    if type(value) is list:
        return [with_todays_nodes(each, renamed) for each in value]
    return renamed.get(value, value) if type(value) is bytes else value


@pytest.mark.parametrize("name", recordings("fs") + recordings("disk-msgpack"))
def test_recorded_requests_get_the_recorded_answers(name, tmp_path):
    comparison, challenge = Comparison(), None
    with connection(name, tmp_path) as stream:
        for request, recorded in load(name):
            (number, kind, fields, *halt_on), old = decoded(request), decoded(recorded)
            live = with_todays_nodes(fields, comparison.renamed)
            if kind == "prove":
                live[0] = proof(b"client", challenge, fields[1])
                old[2] = proof(b"server", challenge, fields[1])
            sent = request if live == fields else packed(number, kind, live, *halt_on)
            new = decoded(exchange(stream, sent))
            while kind in ("scrub", "defrag") and not new[1] and new[2]["result"] is None:
                new = decoded(exchange(stream, packed(number, kind, [False])))  # More steps.
            try:
                comparison.reply(kind, old, new)
            except AssertionError as error:
                pytest.fail(f"request {number}, {kind}: {error}\nwas {old}\nnow {new}")
            if kind == "hello" and not new[1]:
                challenge = new[2].get("challenge")


@pytest.mark.parametrize("name", ["disk-lines", "disk-prefixed"])
def test_recorded_text_commands_get_the_recorded_answers(name, tmp_path):
    framed = name == "disk-prefixed"
    start = 4 if framed else 0
    with connection(name, tmp_path) as stream:
        for request, old in load(name):
            new = exchange(stream, request, framed=framed)
            if old[start:].startswith(b"No "):
                assert new[start:].startswith(b"No ") and new[-1] == old[-1], request
                assert not framed or len(new) - start <= 64
            else:
                assert new == old, request
        assert stream.read() == b""


@pytest.mark.parametrize(("name", "catalog"), [("fs", fs.CATALOG), ("disk-msgpack", disk.CATALOG)])
def test_every_request_has_a_recorded_success_with_all_its_fields(name, catalog):
    exchanges = [pair for recording in recordings(name) for pair in load(recording)]
    succeeded = [decoded(request) for request, reply in exchanges if decoded(reply)[1] is None]
    recorded = {(kind, len(fields)) for _, kind, fields, *_ in succeeded}
    assert not {(kind, len(cls._fields)) for kind, cls in catalog.requests.items()} - recorded
