"""Serves chdb, an embedded recent ClickHouse, over the part of the HTTP API that the store uses.

    chdb_node.py FOLDER PORT

The engine runs one statement at a time, with the SQL and the settings that the store sent. The
cluster `main` has one shard, which is this node.
"""

import http.server
import sys
import threading
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from chdb.session import Session

FOLDER, PORT = Path(sys.argv[1]), int(sys.argv[2])
HTTP_ONLY_PARAMETERS = {"query", "query_id", "wait_end_of_query", "default_format"}
(FOLDER / "config.xml").write_text(f"""<clickhouse>
  <tcp_port>{PORT}</tcp_port>
  <remote_servers><main><shard>
    <replica><host>127.0.0.1</host><port>{PORT}</port></replica>
  </shard></main></remote_servers>
</clickhouse>""")
engine = Session(f"{FOLDER}/data?config-file={FOLDER}/config.xml")
engine_lock = threading.Lock()
applied_settings = {}


def run(parameters, body):
    for name, value in parameters.items():
        if name not in HTTP_ONLY_PARAMETERS and applied_settings.get(name) != value:
            engine.query(f"SET {name} = {value}")
            applied_settings[name] = value
    if "query" in parameters:
        (FOLDER / "rows").write_bytes(body)
        sql = parameters["query"].replace(" FORMAT ", f" FROM INFILE '{FOLDER}/rows' FORMAT ")
    else:
        sql = body.decode()
    result = engine.query(sql, parameters.get("default_format", "TSV"))
    return result.bytes() if result is not None else b""


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        try:
            with engine_lock:
                status, response = 200, run(dict(parse_qsl(urlsplit(self.path).query)), body)
        except Exception as error:
            status, response = 500, str(error).encode()
        self.send_response(status)
        self.send_header("Content-Length", len(response))
        self.end_headers()
        self.wfile.write(response)

    def log_message(self, *_):
        pass


http.server.ThreadingHTTPServer(("127.0.0.1", PORT), Handler).serve_forever()
