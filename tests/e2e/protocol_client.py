"""A gRPC client that learns treefall.v1 from the daemon's reflection service, without stubs."""

import itertools
import time

import grpc
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from harness import TIMEOUT

STORED, DUPLICATE, INVALID, NEEDS_SOURCE = 1, 2, 3, 4
CODE = {"number": 1, "file": b"cart.py", "function": b"total", "module": b"cart", "in_app": True}
ORIGIN = {"host": b"web-1", "runtime_name": b"cpython", "runtime_version": b"3.12.1"}

_report_numbers = itertools.count(1)


def report(message=b"'sku'", frames=1, **fields):
    """A valid report with a new id, whose frames are in CODE."""
    return {
        "id": next(_report_numbers).to_bytes(16, "big"),
        "time_unix_nanos": time.time_ns(),
        "exceptions": [
            {"type": b"KeyError", "module": b"builtins", "message": message, "stack": 0}
        ],
        "stacks": [
            {"raw": {"codes": [1] * frames, "offsets": [0] * frames, "lines": [1] * frames}}
        ],
    } | fields


def outcomes(response):
    return [result.outcome for result in response.results]


class Client:
    def __init__(self, address, token=None):
        self.metadata = [("authorization", f"Bearer {token}")] if token else []
        options = {"grpc.enable_http_proxy": 0, "grpc.use_local_subchannel_pool": 1}
        self.channel = grpc.insecure_channel(address, options.items())
        self.reflection = ProtoReflectionDescriptorDatabase(self.channel)
        self.pool = DescriptorPool(self.reflection)
        # Fetch every descriptor now, so that later calls make no reflection requests.
        self.methods = {
            method.name: method
            for service in self.reflection.get_services()
            if service.startswith("treefall.")
            for method in self.pool.FindServiceByName(service).methods
        }

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.channel.close()

    def call(self, name, **fields):
        request = GetMessageClass(self.methods[name].input_type)(**fields)
        return self.call_with_bytes(name, request.SerializeToString())

    def call_with_bytes(self, name, request, **options):
        method = self.methods[name]
        call = self.channel.unary_unary(f"/{method.containing_service.full_name}/{name}")
        response = call(request, timeout=TIMEOUT, metadata=self.metadata, **options)
        return GetMessageClass(method.output_type).FromString(response)

    def ingest(self, *reports, code=CODE, **fields):
        batch = {"origin": ORIGIN, "codes": [code], "reports": reports}
        return self.call("Ingest", batches=[batch], **fields)

    def get(self, sent):
        return self.call("GetReport", id=sent["id"].hex().encode()).report

    def ids(self):
        """The id of every report, newest first."""
        ids, page = [], b""
        while True:
            response = self.call("ListReports", page=page)
            ids += [summary.id for summary in response.reports]
            if not (page := response.next_page):
                return ids
