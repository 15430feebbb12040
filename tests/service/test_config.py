import pytest

from service.runtime.config import ServerConfig
from tests.servers import ServerExitedError
from tests.signals import episodes

FILE = """
token = "file-secret"
max-streams = 7
keep_samples = "12h"
data_dir = "beside"

[streams.pump]
channels = ["x", "y", "z"]
noise_power = 1
snr = 4
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "cusum.toml").write_text(FILE)
    return tmp_path / "cusum.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_beat_variables_which_beat_the_file(file, monkeypatch, encoding):
    file.write_text(FILE, encoding, newline="\r\n")
    monkeypatch.setenv("SUBSPACE_CUSUM_CONFIG", str(file))
    config = ServerConfig()
    assert (config.max_streams, config.keep_samples) == (7, 12 * 3600)
    assert config.data_dir == file.parent / "beside"
    monkeypatch.setenv("SUBSPACE_CUSUM_MAX_STREAMS", "8")
    assert ServerConfig().max_streams == 8
    assert ServerConfig(max_streams="9").max_streams == 9
    assert "file-secret" not in repr(config)


def test_declared_streams_follow_the_file(file, start_server):
    server = start_server("--config", file, token="file-secret")
    assert server.post("pump", episodes())["events"][0]["channels"][0]["name"] == "z"
    server.stop()
    file.write_text(FILE.replace("snr = 4", "arl = 1e9"))
    stream = server.start().http.get("/streams/pump").json()
    assert (stream["settings"]["snr"], stream["settings"]["arl"]) == (1, 1e9)
    assert stream["next_offset"] == 1000


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("snr", "snrr", "streams.pump: .*did you mean 'snr'"),
        ("max-streams", "max_stream", "max.stream"),
        ('"12h"', '"soon"', "expected a duration"),
        ('"12h"', "12", "keep_samples: expected a unit"),
        ("= 7", "7", "line 3"),
        ("file-secret", "file secret", "without spaces"),
        ("snr = 4", "window = 1000000", "stream 'pump'.*max_window"),
    ],
)
def test_a_bad_file_stops_the_server_with_one_line(file, start_server, old, new, cause):
    file.write_text(FILE.replace(old, new))
    with pytest.raises(ServerExitedError, match=cause) as exit_:
        start_server("--config", file)
    assert len(str(exit_.value).splitlines()) == 1
    assert "secret" not in str(exit_.value)
