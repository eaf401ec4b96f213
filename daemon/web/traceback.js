// Renders one report's exceptions, the links between them, and its threads.

import { get, here, link, param } from "./client.js";
import { fold, h } from "./dom.js";
import { countOf, fileAndLine, number } from "./format.js";
import { stack } from "./frames.js";
import { button, copy, toast, toggle } from "./parts.js";
import { diagnosis, processState } from "./process.js";

const OPEN_MEMBERS = 3;
const OPEN_FRAMES = 3;
/** A longer message may not fit in a member's summary line. */
const SHORT_MESSAGE = 60;

/** @param {Exception} exception */
function headline({ type, module, message, notes, suggestion, syntax_error: syntax }) {
  const prefix =
    module && !["builtins", "__main__"].includes(module) && h("span", "faint", `${module}.`);
  const letters = [...(syntax?.text?.trimEnd() ?? "")];
  const at = Math.max((syntax?.offset ?? 0) - 1, 0);
  const unparsed =
    syntax?.text &&
    h(
      "pre",
      { title: fileAndLine(syntax) },
      letters.slice(0, at).join(""),
      h("mark", {}, letters[at] ?? " "),
      letters.slice(at + 1).join(""),
    );
  return h(
    "div",
    "headline",
    h("h3", {}, prefix, type),
    message && h("p", {}, message),
    unparsed,
    [suggestion, ...notes].map((note) => note && h("p", "note", note)),
  );
}

/** @param {ReportView} view @param {number} opened */
function exceptions({ report, alike, snippets }, opened) {
  const drawn = new Set();

  /** @param {number} index @param {number} position among its group's @returns {Child} */
  const member = (index, position) => {
    const {
      type,
      message,
      task,
      notes,
      suggestion,
      syntax_error: syntax,
    } = report.exceptions[index];
    const summary = [
      h("b", {}, type),
      h("span", "words", message),
      task && h("span", "task", `task ${task}`),
      alike[index] > 1 && h("span", "pill", `× ${number(alike[index])}`),
    ];
    const summarySaysAll =
      (message ?? "").length <= SHORT_MESSAGE && !(notes.length || suggestion || syntax);
    return fold("member", summary, () => chain(index, summarySaysAll), position < OPEN_MEMBERS);
  };

  /** An exception, followed by its cause or context. @param {number} index @returns {Child} */
  const chain = (index, skipHeadline = false) => {
    const exception = report.exceptions[index];
    const { frames, crossings, children, children_omitted: omitted, cause, context } = exception;
    if (drawn.has(index)) return h("p", "none", `The ${exception.type} that is shown above.`);
    drawn.add(index);
    const isGroup = children.length > 0;
    const block = h(
      "div",
      "exception",
      !skipHeadline && headline(exception),
      stack(frames, snippets, crossings, isGroup ? 0 : opened),
      exception.stack_text && h("pre", { class: "printed", tabindex: 0 }, exception.stack_text),
      isGroup &&
        h(
          "div",
          "members",
          children.map(member),
          omitted > 0 && h("p", "none", `and ${countOf(omitted, "more member")}`),
        ),
    );
    if (cause !== null)
      return [
        block,
        h("div", "link cause", h("b", {}, "Caused by"), "the exception below"),
        chain(cause),
      ];
    if (context === null) return block;
    const words = [
      h("b", {}, "While handling"),
      exception.suppress_context ? "an exception that was hidden" : "the exception below",
    ];
    return [
      block,
      exception.suppress_context
        ? fold("link context", words, () => chain(context))
        : [h("div", "link context", words), chain(context)],
    ];
  };

  const enclosing = report.enclosing.map((group) =>
    fold(
      "member",
      [
        h("span", "faint", "Taken out of"),
        h("b", {}, group.type),
        h("span", "words", group.message),
      ],
      () => stack(group.frames, snippets, group.crossings, 0),
    ),
  );
  return [
    enclosing.length > 0 && h("div", "members", enclosing),
    report.exceptions.length > 0 && chain(0),
  ];
}

/** @param {ReportView} view @param {number} opened how many frames of a stack show their source */
export function traceback(view, opened = OPEN_FRAMES) {
  const { type, message, gaps, cuts, exceptions: all } = view.report;
  const cut = Object.entries(cuts)
    .map(([limit, count]) => `${limit} (${number(count)})`)
    .join(", ");
  return h(
    "div",
    "traceback",
    diagnosis(view.report),
    gaps.map((gap) => h("div", "notice", `Missing: ${gap}.`)),
    all.length === 0 && h("div", "headline", h("h3", {}, type), h("p", {}, message)),
    exceptions(view, opened),
    processState(view, opened),
    cut && h("p", "none", `The agent's limits cut this report: ${cut}.`),
  );
}

/** @param {string} id @param {Params} more */
export function getView(id, more = {}) {
  const params = {
    project: param("project"),
    generated: param("generated"),
    leaf: param("leaf"),
    ...more,
  };
  return /** @type {Promise<ReportView>} */ (get(`reports/${encodeURIComponent(id)}/view`, params));
}

/** @param {ReportView} view */
export function tracebackTools({ report, remapped }) {
  const params = { project: report.project, generated: param("generated"), leaf: param("leaf") };
  const copyText = () =>
    get(`reports/${report.id}/traceback`, params).then(
      ({ text }) => copy(text),
      (error) => toast(error.message),
    );
  return [
    remapped &&
      toggle("Locations", "generated", [
        ["", "Author's"],
        ["1", "Generated"],
      ]),
    param("leaf") && h("a", { class: "button", href: here({ leaf: null }) }, "Whole group"),
    button("Copy as Python traceback", copyText),
  ];
}

/** @param {string} id @param {string} issue */
export function reportLink(id, issue) {
  return link(`/reports/${id}`, { issue, generated: param("generated") });
}
