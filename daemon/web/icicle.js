// Draws a traceback tree as an icicle chart: callers are on top, and a box's width is its count.

import { fill, h, withShare } from "./dom.js";
import { countOf, fileAndLine, fileName, number, percent } from "./format.js";
import { button, redraw } from "./parts.js";

/** Boxes narrower than this share of the chart are merged into one "more" box. */
const MIN_BOX_SHARE = 0.02;
const RARE_BOXES = 6;
const MAX_ROWS = 60;

/** @typedef {{nodes: TreeNode[], count: number, below: Box[], above: Box | null, closed: boolean}} Box */

/** @param {TreeNode} node */
const isLibrary = (node) => node.type === undefined && !node.in_app && !node.crossing;

/** @param {TreeNode[]} nodes each after its parent @param {boolean} foldLibraries */
function boxesOf(nodes, foldLibraries) {
  /** @type {Box} */
  const root = { nodes: [], count: 0, below: [], above: null, closed: false };
  /** @type {Box[]} */
  const boxes = [];
  for (const node of nodes) {
    const above = node.parent === null ? root : boxes[node.parent];
    if (above === root) root.count += node.count;
    const joins =
      foldLibraries &&
      above !== root &&
      above.count === node.count &&
      isLibrary(node) &&
      isLibrary(above.nodes[0]);
    const box = joins ? above : { nodes: [], count: node.count, below: [], above, closed: false };
    if (!joins) above.below.push(box);
    box.nodes.push(node);
    boxes.push(box);
  }
  return root;
}

/** @param {Box} box @returns {[name: string, detail: string]} */
function labelOf({ nodes }) {
  const [node] = nodes;
  if (!node) return ["All paths", ""];
  if (node.type !== undefined) return [node.type, node.messages?.[0] ?? ""];
  if (nodes.length > 1) {
    return [
      `${nodes.length} library frames`,
      [...new Set(nodes.map((each) => fileName(each.file)))].slice(0, 3).join(", "),
    ];
  }
  return [
    node.function ?? "?",
    fileAndLine(node) + (node.cycle_turns ? `, recurs ${number(node.cycle_turns)} times` : ""),
  ];
}

/** @param {TreeNode} node */
function tasksOf({ crossing, tasks, more_tasks: more }) {
  if (!crossing) return "";
  const names = tasks.slice(0, 3).join(", ") + (more || tasks.length > 3 ? ", …" : "");
  return `${crossing}${tasks.length > 1 ? "s" : ""} ${names}`.trim();
}

/** @param {TreeNode[]} nodes */
export function icicle(nodes) {
  let foldLibraries = true;
  let root = boxesOf(nodes, foldLibraries);
  let top = root;
  const caption = h(
    "div",
    "caption faint",
    "Choose a box to zoom in on it, or its arrow to fold what is below.",
  );
  const figure = h("figure", "icicle");

  /** @param {Box} box */
  const describe = (box) => {
    const [name, detail] = labelOf(box);
    const share = `${countOf(box.count, "failure")}, ${percent(box.count / root.count)}`;
    fill(caption, [
      h("b", {}, name),
      ` ${detail} · ${share}`,
      box.nodes[0]?.crossing && ` · ${tasksOf(box.nodes[0])}`,
    ]);
  };

  /** @type {(box: Box, label: Child, classes: string, key: string) => HTMLElement} */
  const zoomButton = (box, label, classes, key) =>
    h(
      "button",
      {
        type: "button",
        class: classes,
        "data-key": key,
        onclick: () => draw(box === top ? (box.above ?? box) : box),
        onmouseenter: () => describe(box),
        onfocus: () => describe(box),
      },
      label,
    );

  /** @param {Box} box @param {number} depth @returns {HTMLElement} */
  const drawBox = (box, depth) => {
    const [node] = box.nodes;
    const [name, detail] = labelOf(box);
    const kind = !node
      ? "library"
      : node.type === undefined
        ? node.in_app
          ? "own"
          : "library"
        : box.below.length
          ? "group"
          : "leaf";
    const label = [
      h(
        "span",
        "words",
        h("b", {}, name),
        " ",
        node?.crossing && h("span", "task", tasksOf(node)),
        " ",
        detail,
      ),
      h("span", "count", number(box.count)),
    ];
    const isDeep = depth >= MAX_ROWS;
    const foldButton =
      box.below.length > 0 &&
      h("button", {
        type: "button",
        class: "folder",
        "aria-label": `Fold below ${name}`,
        "data-key": `fold ${node?.node}`,
        "aria-expanded": String(!box.closed && !isDeep),
        onclick: () => {
          box.closed = !box.closed && !isDeep;
          draw(isDeep ? box : top);
        },
      });
    const bar = h(
      "div",
      `box ${kind}`,
      foldButton,
      zoomButton(box, label, "zoom", `zoom ${node?.node}`),
    );
    return h("div", "branch", bar, !box.closed && !isDeep && drawBelow(box, depth + 1));
  };

  /** @param {Box} box @param {number} depth */
  const drawBelow = (box, depth) => {
    // A few rare failures next to a very frequent one still get boxes, wider than their share.
    const kept = box === top ? 10 : Math.max(Math.round((RARE_BOXES * box.count) / top.count), 1);
    const wide = box.below.filter(
      (each, at) => each.count / top.count >= MIN_BOX_SHARE || at < kept,
    );
    const narrow = box.below.slice(wide.length);
    const minShare = Math.min(0.14, 0.5 / (wide.length + 1));
    /** @param {number} count */
    const shareOf = (count) => Math.max(count / box.count, minShare);
    const drawn = wide.map((each) => withShare(drawBox(each, depth), shareOf(each.count)));
    if (narrow.length > 0) {
      const count = narrow.reduce((sum, each) => sum + each.count, 0);
      const rest = { nodes: [], count, below: narrow, above: box, closed: false };
      const bar = h(
        "div",
        "box library",
        zoomButton(rest, h("span", "words", `+${number(narrow.length)} more`), "zoom", "more"),
      );
      drawn.push(withShare(h("div", "branch", bar), shareOf(count)));
    }
    return h("div", "below", drawn);
  };

  /** @param {Box} zoomed */
  const draw = (zoomed) => {
    top = zoomed;
    const libraries = button(
      foldLibraries ? "Unfold libraries" : "Fold libraries",
      () => {
        foldLibraries = !foldLibraries;
        draw((root = boxesOf(nodes, foldLibraries)));
      },
      "quiet",
    );
    libraries.dataset.key = "libraries";
    const out = top !== root && button("Zoom out", () => draw(root), "quiet");
    const picture = top.nodes.length ? drawBox(top, 0) : drawBelow(top, 0);
    redraw(figure, [
      picture,
      h("figcaption", {}, caption, h("div", "tools", out, nodes.some(isLibrary) && libraries)),
    ]);
  };
  draw(root);
  return figure;
}
