"""Source maps, through `treefall remap`: the standard's tests, and another decoder's answers."""

import json

import pytest
from harness import ROOT, Host
from ports import free_address
from translators import NODE_MODULES, node, npx

PUBLIC = ROOT.parent / "shared/public/source-map-tests"
INDEX = PUBLIC / "source-map-spec-tests.json"


@pytest.fixture
def host(tmp_path):
    return Host(tmp_path, free_address())


def remap(host, maps, places, **options):
    flags = [part for each in maps for part in ("--map", each)]
    lines = "".join(f"{line}:{column}\n" for line, column in places).encode()
    done = host.cli("remap", "--json", *flags, input=lines, **options)
    return [json.loads(line) for line in done.stdout.split("\n")[:-1]], done


@pytest.mark.skipif(not INDEX.exists(), reason="tc39/source-map-tests is not beside the checkout")
def test_the_standards_tests(host):
    tests = json.loads(INDEX.read_text())["tests"]
    assert tests
    for test in tests:
        path = PUBLIC / "resources" / test["sourceMapFile"]
        answers, done = remap(host, [path], [(1, 0)], status=None)
        assert done.returncode == (0 if test["sourceMapIsValid"] else 1), test["name"]
        if not test["sourceMapIsValid"]:
            assert not answers and test["sourceMapFile"] in done.stderr, test["name"]
        for action in test.get("testActions", []):
            if action["actionType"] == "checkIgnoreList":
                continue  # Its map has no mappings, so no position can show the list.
            chain = [path, *(path.with_name(name) for name in action.get("intermediateMaps", []))]
            place = (action["generatedLine"] + 1, action["generatedColumn"])
            ((got,), _) = remap(host, chain, [place])
            line = action["originalLine"]
            assert (got["file"], got["line"], got["column"]) == (
                action["originalSource"],
                None if line is None else line + 1,
                action["originalColumn"],
            ), test["name"]
            if action["actionType"] == "checkMapping":
                assert got["name"] == action["mappedName"], test["name"]


ORACLE = """
    const {TraceMap, eachMapping, originalPositionFor} = require("@jridgewell/trace-mapping");
    const map = new TraceMap(require("fs").readFileSync(process.argv[1], "utf8"));
    const cases = [];
    eachMapping(map, ({generatedLine: line, generatedColumn: start}) => {
      for (const column of [start, start + 1]) {
        const found = originalPositionFor(map, {line, column});
        cases.push([[line, column], [found.line, found.column, found.name]]);
      }
    });
    console.log(JSON.stringify(cases));
"""


@pytest.mark.parametrize("tool", ["esbuild", "terser"])
def test_every_place_of_a_real_map_agrees_with_trace_mapping(host, tool):
    source = NODE_MODULES / "terser/lib/scope.js"
    if tool == "esbuild":
        npx(host, tool, source, "--bundle", "--minify", "--sourcemap", "--outfile=out.js")
    else:
        npx(host, tool, source, "--module", "-c", "-m", "--source-map", "-o", "out.js")
    places, expected = zip(*node(host, ORACLE, "out.js.map"), strict=True)
    answers, _ = remap(host, ["out.js.map"], places)
    assert len(places) > 5000
    assert [[got["line"], got["column"], got["name"]] for got in answers] == list(expected)
