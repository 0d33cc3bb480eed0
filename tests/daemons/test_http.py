import json
from urllib.error import HTTPError
from urllib.request import Request

import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families

import zlink
from tests.support.peers import connect, read_to_end
from tests.support.processes import Rig, fetch

pytestmark = pytest.mark.xdist_group("http")


@pytest.fixture(scope="module")
def link(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("http")) as rig:
        rig.far = rig.receiver("--http=0")
        rig.near = rig.channel(rig.far.address, "--http=0", "--adversary=first")
        rig.result = rig.sender(rig.near.address, "--json", rig.file("f", 3000)).result()
        yield rig


def ask(daemon, path, body=None, **headers):
    request = Request(f"http://{daemon.http}{path}", body, headers, method="PUT" if body else "GET")
    try:
        with fetch(request) as answer:
            return answer.status, answer.read().decode()
    except HTTPError as refusal:
        with refusal:
            return refusal.status, refusal.read().decode()


def test_all_three_report_the_same_counts(link):
    for key in ("blocks", "channel_uses", "errors", "rounds", "retries"):
        assert link.near.status()[key] == link.far.status()[key] == link.result[key]


def test_metrics(link):
    samples = {
        (sample.name, sample.labels.get("direction")): sample.value
        for daemon in (link.far, link.near)
        for family in text_string_to_metric_families(ask(daemon, "/metrics")[1])
        for sample in family.samples
    }
    for key in ("channel_uses", "errors", "blocks", "retries", "rounds"):
        assert samples[f"zlink_{key}_total", "forward"] == link.result[key]
        assert samples[f"zlink_{key}_total", "reverse"] == link.result["reverse"][key]
    assert samples["zlink_budget_total", "forward"] == 410 * link.result["blocks"]
    assert samples["zlink_queue_drops_total", None] == 0


@pytest.mark.parametrize(
    ("path", "body", "headers", "status"),
    [
        ("/adversary", b"script:/etc/passwd", {}, 400),
        ("/adversary", b"pattern:f", {}, 400),
        ("/adversary", b"replay:f", {}, 400),
        ("/adversary", b'{"adversary": 7}', {}, 400),
        ("/adversary", b'{"adversary": "none", "seed": 9}', {}, 400),
        ("/adversary", b"wrost", {}, 400),
        ("/adversary", b"x" * 5000, {}, 413),
        ("/adversary", b"none", {"Origin": "https://example.org"}, 403),
        ("/status", None, {"Sec-Fetch-Site": "cross-site"}, 403),
        ("/status", None, {"Host": "rebound.example.org"}, 403),
        ("/adversary", None, {}, 405),
        ("/", None, {}, 404),
    ],
    ids=range(12),
)
def test_refusals_change_nothing(link, path, body, headers, status):
    got, text = ask(link.near, path, body, **headers)
    assert (got, list(json.loads(text))) == (status, ["error"])
    assert link.near.status()["adversary"] == "first"


def test_junk_gets_an_answer_and_only_the_proxy_has_an_adversary(link):
    with connect(link.near.http) as sock:
        sock.sendall(b"\0\1\2\r\n\r\n")
        assert read_to_end(sock).startswith(b"HTTP/1.1 400")
    assert "only the channel" in ask(link.far, "/adversary", b"none")[1]


def test_zlink_status(link, cli):
    status, output, _ = cli("status", link.near.http)
    assert (status, f"{link.result['errors']:,}, at most 410" in output) == (0, True)
    assert cli("status", link.near.http, "--adversary=wrost")[0] == 2
    assert "not a zlink status port" in cli("status", link.near.address)[2]


async def test_a_switch_holds_from_the_next_block_of_a_live_session(rig, nursery):
    async def take(listener):
        async with listener.accept() as link, await link.accept_stream() as stream:
            async for data in stream:
                await stream.send_all(data)

    async with zlink.listen() as listener:
        nursery.start_soon(take, listener)
        proxy = rig.channel(listener.address, "--http=0", "--adversary=none")
        address = await trio.to_thread.run_sync(lambda: proxy.address)
        async with zlink.open_link(address) as link, await link.open_stream() as stream:
            for spec, most in ((b"none", 0), (b'{"adversary": "burst:length=9,start=600"}', 9)):
                assert (await trio.to_thread.run_sync(ask, proxy, "/adversary", spec))[0] == 200
                await stream.send_all(b"\xaa" * 200)
                await stream.receive_some()
                assert bool(most) <= link.sent.max_block_errors <= most
