from tests.commands import command
from tests.training_round import KEEP_ONE, go_through_training


def test_baselines_are_kept_and_a_configuration_is_checked_on_postgres(
    start_server, address, tmp_path
):
    (config := tmp_path / "c.toml").write_text("[streams.a]\nsnr = 2\n")
    check = "serve", "--check", "--config", config, "--database", address
    assert command(*check).out == "a: would be created\n"
    server = start_server(*KEEP_ONE, env={"SUBSPACE_CUSUM_DATABASE": address})
    go_through_training(server)
    server.create("a", snr=3)
    changed = command(*check)
    assert changed.out == "a: snr 3.0 -> 2.0; its warm-up goes on\n", changed.err
