// Translates real JavaScript and TypeScript, and keeps each translator's source map as the truth.
//
//   node javascript_pairs.js NODE_MODULES CORPUS
//
// Prints a JSON list of the pairs that pairs.py describes. A position is asked for by LINE:COL.
const fs = require("fs");
const path = require("path");

const [modules, corpus] = process.argv.slice(2);
const load = (name) => require(path.resolve(modules, name));
const { TraceMap, eachMapping } = load("@jridgewell/trace-mapping");

const POSITIONS = 400;
const JAVASCRIPT = [
  "commander/index.js",
  "source-map/lib/source-map-consumer.js",
  "source-map/lib/source-node.js",
  "source-map-support/source-map-support.js",
  "terser/lib/scope.js",
  "terser/lib/propmangle.js",
  "terser/lib/compress/inline.js",
  "typescript/lib/_tsserver.js",
];
const TYPESCRIPT = [
  "@jridgewell/trace-mapping/src/trace-mapping.ts",
  "@jridgewell/trace-mapping/src/flatten-map.ts",
  "@jridgewell/gen-mapping/src/gen-mapping.ts",
  "@jridgewell/sourcemap-codec/src/scopes.ts",
  "terser/lib/scope.js",
  "terser/lib/minify.js",
  "terser/lib/cli.js",
  "typescript/lib/_tsserver.js",
];

const terser = (options) => (text) => load("terser").minify_sync(text, { ...options, sourceMap: true });

function es5(text) {
  const compilerOptions = { target: "ES5", module: "commonjs", downlevelIteration: true, sourceMap: true };
  const done = load("typescript").transpileModule(text, { compilerOptions });
  return { code: done.outputText, map: done.sourceMapText };
}

const esbuild = (text) =>
  load("esbuild").transformSync(text, { loader: "ts", minify: true, target: "es2016", sourcemap: true });

const CORPORA = {
  terser: [JAVASCRIPT, terser({ compress: false, mangle: false })],
  "terser-mangle": [JAVASCRIPT, terser({ compress: false, mangle: true })],
  "terser-compress": [JAVASCRIPT, terser({ compress: true, mangle: true })],
  "typescript-es5": [TYPESCRIPT, es5],
  esbuild: [TYPESCRIPT, esbuild],
};

// Words after which no engine reports an error.
const KEYWORD = /^(var|let|const|function|return|if|else|for|while|case|break|continue|void|try)$/;
const wordAt = (lines, line, column) => /^[A-Za-z_$][\w$]*/.exec(lines[line - 1].substr(column, 80))?.[0];

// An evenly spaced sample of the mappings from a name to a name.
function truthOf(source, code, map) {
  const [before, after] = [source, code].map((text) => text.split(/\r\n?|\n/));
  const found = new Map();
  eachMapping(new TraceMap(map), ({ generatedLine, generatedColumn, originalLine, originalColumn }) => {
    if (originalLine === null) return;
    const words = [wordAt(after, generatedLine, generatedColumn), wordAt(before, originalLine, originalColumn)];
    if (words.some((word) => !word || KEYWORD.test(word))) return;
    const column = Buffer.byteLength(after[generatedLine - 1].slice(0, generatedColumn));
    found.set(`${generatedLine}:${column}`, { line: originalLine, column: originalColumn });
  });
  const stride = Math.ceil(found.size / POSITIONS);
  return [...found].filter((_, index) => index % stride === 0).map(([at, place]) => ({ at, ...place }));
}

const [files, translate] = CORPORA[corpus];
const pairs = files.map((file) => {
  const source = fs.readFileSync(path.join(modules, file), "utf8");
  const { code, map } = translate(source);
  const generated = code.replace(/\/\/# sourceMappingURL=\S*$/, "");
  return { source, generated, questions: truthOf(source, code, map) };
});
console.log(JSON.stringify(pairs));
