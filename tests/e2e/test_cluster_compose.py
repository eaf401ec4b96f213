"""The files of docker/cluster agree with each other, with the daemon and with ClickHouse."""

from urllib.parse import parse_qsl, urlsplit
from xml.etree import ElementTree

import yaml
from cluster import ChdbNode
from harness import ROOT, Daemon

FOLDER = ROOT / "docker/cluster"
SERVICES = yaml.safe_load((FOLDER / "compose.yaml").read_text())["services"]
NODE, KEEPER = (ElementTree.parse(FOLDER / name) for name in ("node.xml", "keeper.xml"))


def test_the_url_names_each_node_of_the_cluster():
    url = urlsplit(SERVICES["daemon-1"]["environment"]["TREEFALLD_STORE"])
    shards = NODE.findall(f"remote_servers/{dict(parse_qsl(url.query))['cluster']}/shard")
    hosts = [host.text for shard in shards for host in shard.iter("host")]
    assert url.netloc.split(",") == [f"{host}:8123" for host in hosts]
    assert [SERVICES[host]["hostname"] for host in hosts] == list(
        SERVICES["daemon-2"]["depends_on"]
    )
    assert [shard.findtext("internal_replication") for shard in shards] == ["true", "true"]
    assert "keeper" in SERVICES[NODE.findtext("zookeeper/node/host")]["image"]
    assert NODE.findtext("zookeeper/node/port") == KEEPER.findtext("keeper_server/tcp_port")


def test_the_daemon_and_a_recent_clickhouse_know_each_setting(tmp_path):
    with ChdbNode(tmp_path / "node") as node:
        known = {name for (name,) in node.query("SELECT name FROM system.merge_tree_settings")}
        assert {setting.tag for setting in NODE.find("merge_tree")} <= known
        env = dict.fromkeys(SERVICES["daemon-1"]["environment"], "0123456789abcdef" * 3)
        env |= {"TREEFALLD_STORE": node.url(), "TREEFALLD_PUBLIC_URL": "http://127.0.0.1:7412"}
        daemon = Daemon(tmp_path).start(env=env)
        assert daemon.stop() == 0 and "TREEFALLD_" not in daemon.log.read_text()
