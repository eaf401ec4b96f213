// Renders a stack: source with the failing expression marked, locals, and folded library frames.

import { fold, h } from "./dom.js";
import { countOf, fileAndLine, fileName, percent } from "./format.js";
import { unfoldable } from "./values.js";

const MAX_ROWS = 60;
const MAX_CYCLE_FRAMES = 8;

/** @param {Frame} frame @param {Snippet} snippet */
function source(frame, { first_line: first, lines }) {
  const rows = lines.map((pieces, at) => {
    /** @type {Child[]} */
    const code = [];
    /** @type {HTMLElement | null} */
    let mark = null;
    for (const [text, style, marked] of pieces) {
      const piece = h("span", style, text);
      if (!marked) code.push(piece);
      else if (mark) mark.append(piece);
      else code.push((mark = h("mark", {}, piece)));
    }
    const fails =
      first + at >= (frame.line ?? 0) && first + at <= (frame.end_line ?? frame.line ?? 0);
    return h(
      "div",
      { class: fails ? "line fails" : "line", "data-number": first + at },
      h("code", {}, code),
    );
  });
  /** @param {Element} row */
  const isRelevant = (row) => row.matches(".fails") || row.textContent?.trim();
  const kept = rows.slice(rows.findIndex(isRelevant), rows.findLastIndex(isRelevant) + 1);
  return h("div", { class: "source", tabindex: 0 }, h("div", {}, kept));
}

/** @param {Record<string, string>} values @param {(value: string) => Child} draw */
export function pairs(values, classes = "pairs", draw = (value) => value) {
  return h(
    "dl",
    classes,
    Object.entries(values).map(([name, value]) => [
      h("dt", {}, name),
      h("dd", value === "[masked]" ? "faint" : "", draw(value)),
    ]),
  );
}

/** @param {Frame} frame */
function remark({ generated, remap_doubt: doubt, source_changed: changed }) {
  if (changed) return "No source: the file changed after it was loaded.";
  if (doubt) return `Not remapped: ${doubt}.`;
  if (!generated) return null;
  const how =
    generated.method === "tokens"
      ? `by tokens, ${percent(generated.confidence)} sure`
      : "by source map";
  return `Generated code. It ran at ${fileAndLine(generated)}, and was remapped ${how}.`;
}

/**
 * Without a source map, a line of JavaScript may hold a whole minified program, so it gets its column.
 * @param {Frame} frame
 */
function place(frame) {
  const { line, column, address, language, generated } = frame;
  if (line === null) return fileAndLine(frame) + (address ? `+${address}` : "");
  const needsColumn = (language === "javascript" || language === "node") && !generated;
  return fileAndLine(frame) + (needsColumn && column !== null ? `:${column + 1}` : "");
}

/** @param {Frame} frame @param {Snippet[]} snippets @param {boolean} open */
function frameRow(frame, snippets, open) {
  const head = [
    h("b", {}, frame.function ?? "?"),
    h("span", { class: "file", title: frame.file }, place(frame)),
    h("code", "preview", frame.source?.trim()),
    [
      frame.inlined && "inlined",
      frame.generated && "remapped",
      frame.language === "native" && "native",
    ].map((word) => word && h("span", "tag", word)),
  ];
  const classes = `frame ${frame.in_app ? "own" : "library"}`;
  const note = remark(frame);
  if (frame.snippet === null && !frame.locals && !note)
    return h("div", classes, h("div", "head", head));
  return fold(
    classes,
    head,
    () => [
      frame.snippet !== null && source(frame, snippets[frame.snippet]),
      note && h("p", "remark", note),
      frame.locals && pairs(frame.locals, "pairs locals", unfoldable),
    ],
    open,
  );
}

/** The end of the run from `at` that repeats the frames before it. @param {Frame[]} frames @param {number} at */
function endOfRepeats(frames, at) {
  /** @type {(a: Frame, b: Frame) => boolean} */
  const same = (a, b) =>
    a.line === b.line &&
    a.column === b.column &&
    a.function === b.function &&
    a.file === b.file &&
    a.address === b.address;
  let best = at;
  for (let period = 1; period <= Math.min(MAX_CYCLE_FRAMES, at); period++) {
    let end = at;
    while (
      end < frames.length - 1 &&
      !frames[end].omitted_before &&
      same(frames[end], frames[end - period])
    )
      end++;
    if (end - at >= Math.max(3, period)) best = Math.max(best, end);
  }
  return best;
}

/** @param {Child[]} rows */
function truncateRows(rows) {
  if (rows.length <= MAX_ROWS) return rows;
  const hidden = rows.slice(10, 20 - MAX_ROWS);
  return [
    rows.slice(0, 10),
    fold("run", `${countOf(hidden.length, "more row")}`, () => hidden),
    rows.slice(20 - MAX_ROWS),
  ];
}

/**
 * Lists the frames outermost first, as Python prints them.
 * @param {Frame[]} frames @param {Snippet[]} snippets @param {Crossing[]} crossings
 * @param {number} opened how many of the innermost main frames start expanded
 * @param {Frame[]} main the frames that are not folded. If there are none, no frame is.
 */
export function stack(frames, snippets, crossings, opened, main = frames.filter((f) => f.in_app)) {
  const shown = new Set(main);
  const open = new Set(opened ? (main.length ? main : frames).slice(-opened) : []);
  /** @type {Child[]} */
  const rows = [];
  /** @param {number} at */
  const crossingsAt = (at) => crossings.filter((crossing) => crossing.frame === at);
  /** @type {(label: string, from: number, to: number) => void} */
  const addRun = (label, from, to) => {
    rows.push(
      fold("run", label, () =>
        truncateRows(frames.slice(from, to).map((each) => frameRow(each, snippets, false))),
      ),
    );
  };
  for (let at = 0; at < frames.length; ) {
    const frame = frames[at];
    if (frame.omitted_before)
      rows.push(
        h("div", "gap", `${countOf(frame.omitted_before, "frame")} cut by the agent's limit`),
      );
    for (const { kind, name } of crossingsAt(at))
      rows.push(h("div", "crossing", name ? `In ${kind} ` : `In a ${kind}`, h("b", {}, name)));
    let end = at;
    while (
      main.length &&
      end < frames.length - 1 &&
      !shown.has(frames[end]) &&
      (end === at || !(frames[end].omitted_before || crossingsAt(end).length))
    )
      end++;
    if (end > at) {
      const names = new Set(
        frames.slice(at, end).map((each) => each.module?.split(".")[0] ?? fileName(each.file)),
      );
      addRun(
        `${countOf(end - at, "library frame")} in ${[...names].slice(0, 4).join(", ")}`,
        at,
        end,
      );
    } else if ((end = endOfRepeats(frames, at)) > at) {
      addRun(`The frames above repeat for ${countOf(end - at, "more frame")}`, at, end);
    } else {
      rows.push(frameRow(frame, snippets, open.has(frame)));
      if (frame.repeats)
        rows.push(
          h("div", "gap", `The frame above repeats ${countOf(frame.repeats, "more time")}`),
        );
      end = at + 1;
    }
    at = end;
  }
  return frames.length > 0 && h("div", "frames", truncateRows(rows));
}
