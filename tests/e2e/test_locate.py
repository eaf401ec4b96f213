"""Line tables, through `treefall locate` and the RPC, with the interpreters as oracles."""

import itertools
import json
import os
from pathlib import Path

import grpc
import pytest
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from harness import TIMEOUT, Host, dotted, interpreters
from ports import free_address

ORACLE = Path(__file__).with_name("render_cases") / "draws/line_tables.py"
FILES = 4 * int(os.environ.get("TREEFALL_DRAW_SCALE", "1"))
FIELDS = ("line", "end_line", "column", "end_column", "start", "end")


def tables_of(host, python, files):
    return [json.loads(line) for line in host.call(python, ORACLE, str(files)).stdout.splitlines()]


def with_runs(positions):
    """Adds the bounds of the run on one line to the position of each byte."""
    start = 0
    for _, run in itertools.groupby(positions, key=lambda position: position[0]):
        run = list(run)
        yield from ([*position, start, start + len(run)] for position in run)
        start += len(run)


def assert_equal_to_the_interpreters(table, positions):
    expected = list(with_runs(table["expected"]))
    if tuple(map(int, table["python"].split("."))) < (3, 10):
        # An lnotab's last run has no end, unless the table goes on to code that was optimised away.
        size = len(expected)
        end = size if positions[-1][-1] == size == sum(bytes.fromhex(table["table"])[::2]) else None
        expected = [[*row[:-1], end if row[-1] == size else row[-1]] for row in expected]
    assert positions == expected, table["table"]


@pytest.mark.parametrize("version", interpreters(), ids=dotted)
def test_the_command_agrees_with_the_interpreter(tmp_path, version):
    host = Host(tmp_path, free_address())
    tables = tables_of(host, interpreters()[version], FILES)
    requests = "".join(json.dumps(table | {"expected": None}) + "\n" for table in tables)
    answers = host.cli("locate", input=requests.encode()).stdout.splitlines()
    assert len(answers) == len(tables) > 20
    for table, answer in zip(tables, answers):
        positions = [[found[name] for name in FIELDS] for found in json.loads(answer)["positions"]]
        assert_equal_to_the_interpreters(table, positions)


@pytest.fixture
def locate(daemon):
    """The RPC, as a tool finds it through reflection. It returns rows of FIELDS."""
    with grpc.insecure_channel(daemon.address, [("grpc.enable_http_proxy", 0)]) as channel:
        pool = DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
        method = pool.FindServiceByName("treefall.v1.LocateService").methods_by_name["Locate"]
        request, response = map(GetMessageClass, (method.input_type, method.output_type))
        stub = channel.unary_unary(
            "/treefall.v1.LocateService/Locate", request.SerializeToString, response.FromString
        )

        def call(offsets, **table):
            return [
                [getattr(found, name) if found.HasField(name) else None for name in FIELDS]
                for found in stub(request(table=table, offsets=offsets), TIMEOUT).positions
            ]

        yield call


def test_the_rpc_agrees_with_the_interpreter(host, python, locate):
    formats = {(3, 9): "FORMAT_LNOTAB_SIGNED", (3, 10): "FORMAT_LINETABLE"}
    for table in tables_of(host, python, 1):
        positions = locate(
            table["offsets"],
            format=formats.get(python.version[:2], "FORMAT_LOCATIONS"),
            first_line=table["first_line"],
            table=bytes.fromhex(table["table"]),
        )
        assert_equal_to_the_interpreters(table, positions)


def test_the_rpc_names_the_damaged_byte(locate):
    with pytest.raises(grpc.RpcError) as refusal:
        locate([0], format="FORMAT_LOCATIONS", table=bytes.fromhex("8000f041"))
    assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert "byte 4" in refusal.value.details()
