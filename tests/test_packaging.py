"""What users install. It runs outside the checkout, with only the dependencies that it declares."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

from service.runtime.config import ServerConfig
from tests.commands import command as in_this_process
from tests.commands import running
from tests.recordings import missing
from tests.servers import Server, receive, require_programs, wait_until
from tests.service.connectors.peers import write_certificates
from tests.signals import KNOWN_NOISE, episodes

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PACKAGES = ("detector_core/", "service/", "subspace_cusum/")
# Nothing may lead back to the checkout, as git's variables do in a hook, or to other packages.
CLEAN = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("PYTHONPATH", "GIT_", "NUMBA_", "SUBSPACE_CUSUM_", "PIP_"))
} | {"PIP_CONFIG_FILE": os.devnull}


def run(*command, cwd, **variables):
    result = subprocess.run(command, cwd=cwd, env=CLEAN | variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def lend(requirements, folder):
    """Link these distributions and all that they need into a folder, which spares the downloads."""
    folder.mkdir(exist_ok=True)
    waiting, seen = list(map(Requirement, requirements)), set()
    while waiting:
        if (wanted := waiting.pop()) in seen:
            continue
        seen.add(wanted)
        found = distribution(wanted.name)
        for top in {path.parts[0] for path in found.files} - {"..", "__pycache__"}:
            if not (folder / top).exists():
                (folder / top).symlink_to(found.locate_file(top))
        for needed in map(Requirement, found.requires or ()):
            extras = ("", *wanted.extras)
            if not needed.marker or any(needed.marker.evaluate({"extra": e}) for e in extras):
                waiting.append(needed)
    return str(folder)


@pytest.fixture
def repository(tmp_path):
    """The checkout as it would be committed now."""
    require_programs("git")
    if not (ROOT / ".git").exists():
        missing("this is not a git checkout")
    copy = tmp_path / "repository"
    for name in run("git", "ls-files", "-coz", "--exclude-standard", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-nm", "Snapshot"]):
        run(*git, *words, cwd=copy)
    return copy


def assert_runs_the_main_job(command, folder, **variables):
    folder.mkdir()
    # The script drops the words "python -m service" that follow it.
    launcher = ("bash", "-c", 'cd "$1" && exec "$0" "${@:5}"', command, folder)
    with Server(folder, launcher=launcher, env=variables | {"PYTHONPATH": ""}) as server:
        with server.socket("/streams/pump/alarms") as subscriber:
            server.create("pump", **KNOWN_NOISE)
            server.post("pump", episodes())
            alarm = receive(subscriber)
        assert (alarm["type"], 400 <= alarm["index"] < 460) == ("alarm", True)
        for path in ("/", "/dashboard/main.js", "/dashboard/plotly.min.js", "/docs", "/metrics"):
            assert server.http.get(path).status_code == 200, path
        watch = (command, "watch", "--url", server.url, "--since=0", "--count=1", "--json")
        assert json.loads(run(*watch, cwd=folder, no_proxy="*")) == alarm
        assert server.stop() == 0
    return alarm


@pytest.mark.timeout(600)
def test_a_wheel_and_a_git_install_run_the_main_job(repository, tmp_path):
    """One test, so that the two share one compilation of the kernels however tests are spread."""
    builders = lend(PROJECT["build-system"]["requires"], tmp_path / "builders")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, cwd=repository)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    tracked = run("git", "ls-files", *PACKAGES, cwd=repository).splitlines()
    assert packed == set(tracked)
    assert {"service/dashboard/index.html", "detector_core/py.typed"} <= packed

    home = tmp_path / "venv"
    venv.create(home, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    lend(PROJECT["project"]["dependencies"], site)
    python, command = home / "bin/python", home / "bin/subspace-cusum"
    # With no index, pip itself checks that what was lent meets every requirement.
    pip = (sys.executable, "-m", "pip", "--python", python)
    install = (*pip, "install", "--no-index", "--no-build-isolation", "--no-cache-dir")

    run(*install, "--no-compile", wheel, cwd=tmp_path)
    # As for a service account, nowhere takes a cache. A file in a folder's place stops root too.
    blocks = [path / "__pycache__" for path in (site / "detector_core").glob("**")]
    for block in blocks:
        block.touch()
    homeless = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(blocks[0])) | {"NUMBA_CACHE_DIR": ""}
    from_wheel = assert_runs_the_main_job(command, tmp_path / "from-wheel", **homeless)
    kernels = tmp_path / "from-wheel/data/kernels"
    assert any(kernels.rglob("*.nbc"))
    for block in blocks:
        block.unlink()
    run(*pip, "uninstall", "--yes", "subspace-cusum", cwd=tmp_path)
    assert not command.exists()
    run(*install, f"git+{repository.as_uri()}", cwd=tmp_path, PYTHONPATH=builders)
    shutil.rmtree(repository)
    assert all((site / name).is_file() for name in packed)
    assert_runs_the_main_job(command, tmp_path / "from-git", NUMBA_CACHE_DIR=str(kernels))

    np.savetxt(tmp_path / "recording.csv", episodes(), delimiter=",")
    detect = (command, "detect", "recording.csv", "--noise-power=1", "--snr=4", "--arl=1e9")
    lines = run(*detect, "--json", cwd=tmp_path, NUMBA_CACHE_DIR=str(kernels))
    assert json.loads(lines.splitlines()[0])["index"] == from_wheel["index"]

    # Without its extra, MQTT says what is missing.
    (tmp_path / "mqtt.toml").write_text('mqtt = {url = "mqtt://127.0.0.1", publish.topic = "a"}')
    serve = (command, "serve", "--port=0", "--config=mqtt.toml")
    refusal = subprocess.run(serve, cwd=tmp_path, env=CLEAN, capture_output=True, timeout=60)
    assert b"pip install paho-mqtt" in refusal.stderr


def test_a_cold_detect_gives_the_same_events_and_leaves_no_process(tmp_path):
    np.savetxt(tmp_path / "recording.csv", episodes(3), delimiter=",")
    words = ("detect", tmp_path / "recording.csv", "--warmup=300", "--json")
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    with running(*words, env=cache, start_new_session=True) as cold:
        out, err = cold.communicate()
    assert (cold.returncode, out, err) == in_this_process(*words)
    with pytest.raises(ProcessLookupError):
        os.killpg(cold.pid, 0)


@pytest.mark.timeout(600)
def test_a_cold_server_calls_no_sender_silent_that_it_keeps_waiting(tmp_path):
    with Server(tmp_path, "--silent-after=2", launcher=()) as server:
        server.create("pump", **KNOWN_NOISE)
        for _ in range(5):
            server.post("pump", episodes()[:10])
        server.stop()
        server.env = {"NUMBA_CACHE_DIR": str(tmp_path / "empty")}
        server.start(ready=False).post("pump", episodes()[:10])
        wait_until(lambda: server.events("pump"), "the silence that follows", seconds=280)
        assert [(each["code"], each["index"]) for each in server.events()] == [
            ("stream_silent", 59)
        ]


def test_the_images_example_file_loads_with_and_without_its_comments(tmp_path, monkeypatch):
    example = ROOT / "docker/subspace-cusum.toml"
    assert list(ServerConfig(config=example).streams) == ["pump-3"]
    compose = (ROOT / "docker/compose.yaml").read_text()
    for name in re.findall(r"^ +- ([A-Z_]+)$", compose, re.M):
        monkeypatch.setenv(name, "whsec_" + "A" * 32)
    monkeypatch.setenv("NOTIFY_URL", "json://127.0.0.1:9")
    (tmp_path / "all.toml").write_text(re.sub("^# ", "", example.read_text(), flags=re.M))
    config = ServerConfig(config=tmp_path / "all.toml")
    assert config.mqtt.subscribe
    assert config.mqtt.publish
    assert config.webhooks
    assert config.notify


@pytest.mark.parametrize("secure", [False, True])
def test_the_images_health_check_follows_the_server(start_server, tmp_path, secure):
    flags = ["--tls-cert", write_certificates(tmp_path / "tls") / "server.pem"] if secure else []
    server = start_server("--token", "secret", *flags)
    command = (sys.executable, ROOT / "docker/healthcheck")
    variables = {"SUBSPACE_CUSUM_PORT": str(server.port)}
    assert json.loads(run(*command, cwd=tmp_path, **variables)) == {"status": "ready"}
    server.kill()
    assert subprocess.run(command, env=CLEAN | variables, capture_output=True).returncode == 1
