import json
import re
import sqlite3
from contextlib import closing
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from detector_core import compile_kernels
from service.problems import CATALOGUE
from service.store.sqlite import FILE_NAME
from tests.servers import Server, wait_until
from tests.signals import KNOWN_NOISE, assert_problem, episodes


def series(server):
    families = text_string_to_metric_families(server.http.get("/metrics").text)
    return {(each.name, *each.labels.values()) for family in families for each in family.samples}


def test_metrics_count_what_happened_in_a_fixed_number_of_series(start_server):
    server = start_server("--max-metric-streams", "0")
    server.http.get("/streams/absent")
    before = series(server)
    for number in range(5):
        server.create(f"pump-{number}", **KNOWN_NOISE)
        server.post(f"pump-{number}", episodes()[: 450 if number < 2 else 100], offset=0)
        server.http.get(f"/streams/absent-{number}")
    server.post("pump-0", episodes()[:450], offset=0)
    assert series(server) == before
    assert server.metric("samples_total") == 1200
    assert server.metric("ingest_seconds_count") == 6
    assert server.metric('streams{state="alarm"}') == 2
    assert server.metric('refusals_total{code="stream_not_found"}') == 6
    assert server.metric("disk_used_bytes") > server.metric('retained_bytes{kind="samples"}') > 0
    wait_until(lambda: server.metric('events_total{type="alarm"}') == 2)
    assert all("level" in json.loads(line) for line in server.output().splitlines())


def test_the_example_alert_rules_use_metrics_that_exist(start_server, tmp_path):
    # No event is raised, so nothing is sent to this address.
    webhook = f'name = "pager"\nurl = "http://127.0.0.1:1"\nsecret = "whsec_{"A" * 32}"'
    (tmp_path / "cusum.toml").write_text(f"[[webhooks]]\n{webhook}")
    server = start_server("--config", tmp_path / "cusum.toml")
    server.http.get("/streams/absent")
    rules = Path(__file__).parents[3].joinpath("docs/alerts.yml").read_text()
    used = set(re.findall(r"subspace_cusum_\w+", rules))
    assert len(used) > 5
    assert used <= {name for name, *_ in series(server)}


def test_the_api_page_needs_no_other_host(server):
    page = server.http.get("/docs").text
    links = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert links
    for link in links:
        assert link.startswith("/")
        assert server.http.get(link).is_success


def test_a_server_takes_samples_while_it_compiles_and_says_why_it_is_slow(tmp_path):
    cache = tmp_path / "empty"
    with closing(Server(tmp_path, launcher=(), env={"NUMBA_CACHE_DIR": str(cache)})) as server:
        server.start()
        assert server.post("pump", episodes(100)[:50])["accepted"] == 50
        assert not list(cache.glob("*/wide.*"))
        wait_until(lambda: "compiling the detector" in server.log_path.read_text())


def test_a_server_stopped_while_it_compiles_gives_that_up_and_leaves_no_thread(tmp_path):
    """One that is inside LLVM when the interpreter exits crashes it, now and then."""
    (tmp_path / "sitecustomize.py").write_text(
        "import atexit, threading\n"
        "atexit.register(lambda: print('threads at exit:', threading.active_count()))\n"
    )
    cache = tmp_path / "empty"
    env = {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(tmp_path)}
    with closing(Server(tmp_path, launcher=(), env=env)) as server:
        server.start()
        wait_until(lambda: "compiling the detector" in server.log_path.read_text())
        assert server.stop() == 0
        assert "threads at exit: 1\n" in server.log_path.read_text()
        assert not list(cache.glob("*/wide.*"))


def test_a_server_says_nothing_of_compiling_when_the_kernels_are_cached(tmp_path):
    compile_kernels()
    with closing(Server(tmp_path, launcher=())) as server:
        server.start().create("pump", **KNOWN_NOISE)
        assert server.post("pump", episodes(100))["events"]
        assert server.stop() == 0
        assert "compiling" not in server.log_path.read_text()


def test_a_failing_retention_shows_until_it_works_again(start_server):
    server = start_server("--keep-samples-size", "1KiB")
    with closing(sqlite3.connect(server.data_dir / FILE_NAME, isolation_level=None)) as database:
        database.execute(
            "CREATE TRIGGER jam BEFORE DELETE ON batches BEGIN SELECT RAISE(FAIL, 'jammed'); END"
        )
        server.create("pump", **KNOWN_NOISE)
        server.post("pump", episodes(100))
        wait_until(lambda: server.metric("retention_failing") == 1)
        assert_problem(server.http.get("/readyz"), 503, "not_ready", "retention", "jammed")
        database.execute("DROP TRIGGER jam")
    wait_until(lambda: server.http.get("/readyz").is_success)


def test_the_routes_page_names_every_route_and_error_code(server):
    page = Path(__file__).parents[3].joinpath("docs/reference/http.md").read_text()
    paths = server.http.get("/openapi.json").json()["paths"]
    assert [path for path in paths if f"{path}`" not in page] == []
    assert [code for code in CATALOGUE if f"`{code}`" not in page] == []
