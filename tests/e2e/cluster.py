"""Runs real ClickHouse nodes on loopback, with ZooKeeper when the shards have replicas."""

import concurrent.futures
import contextlib
import signal
import socket
import subprocess
import urllib.error
import urllib.request

from harness import ROOT, TIMEOUT, Daemon, eventually
from ports import free_port

SERVER = ROOT / "build/clickhouse-server/usr/sbin/clickhouse-server"
USER, PASSWORD = "treefall", "open & sesame"
USERS = """<yandex>
  <profiles><default/></profiles>
  <quotas><default/></quotas>
  <users>
    <default><password/>{access}</default>
    <treefall><password>open &amp; sesame</password>{access}</treefall>
  </users>
</yandex>""".format(
    access="<networks><ip>127.0.0.1</ip></networks><profile>default</profile><quota>default</quota>"
)
NO_PROXY_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Server:
    """A server process that keeps its files and ports when it is restarted."""

    def __init__(self, folder, command):
        folder.mkdir(parents=True)
        self.folder, self.command, self.process = folder, command, None

    def launch(self):
        with (self.folder / "output.log").open("ab") as log:
            self.process = subprocess.Popen(self.command, cwd=self.folder, stdout=log, stderr=log)

    def wait(self):
        def is_up():
            assert self.process.poll() is None, (self.folder / "output.log").read_text()[-3000:]
            try:
                return self.responds()
            except OSError:
                return False

        eventually(is_up)

    def start(self):
        self.launch()
        self.wait()

    def kill(self):
        if self.process is not None:
            self.process.send_signal(signal.SIGKILL)
            self.process.wait(TIMEOUT)


class ZooKeeper(Server):
    def __init__(self, folder):
        jars = ("zookeeper", "zookeeper-jute", "slf4j-api", "slf4j-nop", "metrics-core")
        path = ":".join(f"/usr/share/java/{name}.jar" for name in (*jars, "snappy-java"))
        flags = ("-Xmx256m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp", path)
        main = "org.apache.zookeeper.server.ZooKeeperServerMain"
        super().__init__(folder, ["java", *flags, main, "zoo.cfg"])
        self.port = free_port()
        (folder / "zoo.cfg").write_text(
            f"dataDir={folder}\nclientPort={self.port}\nclientPortAddress=127.0.0.1\n"
            "tickTime=500\nadmin.enableServer=false\nforceSync=no\n"
        )

    def responds(self):
        with socket.create_connection(("127.0.0.1", self.port), 1) as connection:
            connection.sendall(b"srvr")
            return b"Mode:" in connection.makefile("rb").read()


class Node(Server):
    """One node of Debian's ClickHouse server."""

    def __init__(self, folder):
        super().__init__(folder, [SERVER, "--config-file=config.xml"])
        self.http, self.tcp, self.replication = free_port(), free_port(), free_port()
        self.address = f"127.0.0.1:{self.http}"

    def configure(self, shared_xml):
        (self.folder / "users.xml").write_text(USERS)
        (self.folder / "config.xml").write_text(f"""<yandex>
          <logger><level>warning</level><console>1</console></logger>
          <listen_host>127.0.0.1</listen_host>
          <http_port>{self.http}</http_port>
          <tcp_port>{self.tcp}</tcp_port>
          <interserver_http_host>127.0.0.1</interserver_http_host>
          <interserver_http_port>{self.replication}</interserver_http_port>
          <path>{self.folder}/data/</path>
          <users_config>users.xml</users_config>
          <default_profile>default</default_profile>
          <timezone>UTC</timezone>
          <mark_cache_size>268435456</mark_cache_size>
          {shared_xml}
        </yandex>""")

    def text(self, sql):
        """Runs `sql` and returns the raw result. Both are Latin-1, so one character is one byte."""
        try:
            with NO_PROXY_OPENER.open(
                f"http://{self.address}/", sql.encode("latin-1"), TIMEOUT
            ) as response:
                return response.read().decode("latin-1")
        except urllib.error.HTTPError as error:
            raise AssertionError(error.read().decode("latin-1")) from None

    def query(self, sql):
        """Runs `sql` and returns the rows, each as a list of strings."""
        return [line.split("\t") for line in self.text(sql).splitlines()]

    def responds(self):
        return self.query("SELECT 1")


class ChdbNode(Node):
    """A recent ClickHouse, served by chdb_node.py as a cluster of one node."""

    def __init__(self, folder):
        super().__init__(folder)
        script = ROOT / "tests/e2e/chdb_node.py"
        self.command = [ROOT / "build/chdb/bin/python", script, folder, str(self.http)]

    def url(self):
        return f"clickhouse://{self.address}/treefall?cluster=main"

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()


class Cluster:
    """ClickHouse nodes that run for the length of a `with` block.

    The nodes form two clusters: `main`, and `misconfigured`, which has `internal_replication` off
    and so sends each insert to every replica.
    """

    def __init__(self, folder, shards=2, replicas=1):
        self.shards = [
            [Node(folder / f"node-{shard}-{replica}") for replica in range(replicas)]
            for shard in range(shards)
        ]
        self.nodes = [node for shard in self.shards for node in shard]
        self.zookeeper = ZooKeeper(folder / "zookeeper") if replicas > 1 else None
        self._configure()

    def _configure(self):
        shared_xml = f"<remote_servers><main>{self._shards_xml(True)}</main>"
        shared_xml += f"<misconfigured>{self._shards_xml(False)}</misconfigured></remote_servers>"
        if self.zookeeper:
            shared_xml += (
                f"<zookeeper><node>{self._address_xml(self.zookeeper.port)}</node></zookeeper>"
            )
        for node in self.nodes:
            node.configure(shared_xml)

    def add_shard(self, folder):
        """Adds a shard of one node, and restarts the other nodes so that they learn of it."""
        self.__exit__()
        self.shards.append([node := Node(folder)])
        self.nodes.append(node)
        self._configure()
        self.__enter__()

    @staticmethod
    def _address_xml(port):
        return f"<host>127.0.0.1</host><port>{port}</port>"

    def _shards_xml(self, internal_replication):
        setting = str(internal_replication).lower()
        return "".join(
            f"<shard><internal_replication>{setting}</internal_replication>"
            + "".join(f"<replica>{self._address_xml(node.tcp)}</replica>" for node in shard)
            + "</shard>"
            for shard in self.shards
        )

    def url(self, database="treefall"):
        hosts = ",".join(node.address for node in self.nodes)
        replicated = "&replicated=true" if self.zookeeper else ""
        return f"clickhouse://{hosts}/{database}?cluster=main{replicated}"

    def __enter__(self):
        try:
            if self.zookeeper:
                self.zookeeper.start()
            for node in self.nodes:
                node.launch()
            for node in self.nodes:
                node.wait()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for server in filter(None, [*self.nodes, self.zookeeper]):
            server.kill()


@contextlib.contextmanager
def daemons_on(url, folder, *flags, addresses=(None, None)):
    """Starts two daemons concurrently on the store `url`. Each keeps its `flags` for restarts."""
    daemons = []
    for name, address in zip(("first", "second"), addresses):
        (folder / name).mkdir()
        daemons.append(daemon := Daemon(folder / name, address))
        daemon.flags = ("--store", url, *flags)
    try:
        with concurrent.futures.ThreadPoolExecutor() as pool:
            list(pool.map(lambda daemon: daemon.start(*daemon.flags), daemons))
        yield daemons
    finally:
        for daemon in daemons:
            daemon.stop()
