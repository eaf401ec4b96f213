"""Under the size cap, space is taken from the project that uses it."""

import pytest
from harness import eventually
from protocol_client import STORED, Client, outcomes
from test_retention import MIB, large_report
from web import send


@pytest.mark.slow
def test_one_off_fingerprints_cost_another_project_nothing(host, daemon):
    daemon.restart("--max-disk-bytes", "10MiB")
    send(daemon, [f"function_{n}" for n in range(20)], 50, project="quiet")
    with Client(daemon.address) as client:
        for _ in range(40):
            reports = [large_report() for _ in range(200)]
            for each in reports:
                each["fingerprint"] = [each["id"].hex().encode()]
            assert outcomes(client.ingest(*reports, project="noisy")) == [STORED] * 200
    eventually(lambda: daemon.disk_bytes() <= 10 * MIB)
    assert len(host.stored_ids("--project", "quiet")) == 1000
    kept = host.stored_ids("--project", "noisy")
    assert 500 < len(kept) < 8000 and kept[-1] == reports[-1]["id"].hex()
    assert "(projects: noisy)" in daemon.log.read_text()
