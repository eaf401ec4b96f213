// The page of one report.

import { get, go, here, link, param } from "./client.js";
import { h } from "./dom.js";
import { ago, countOf, fileAndLine, dateTime, number } from "./format.js";
import { pairs } from "./frames.js";
import { icicle } from "./icicle.js";
import { briefList, card } from "./parts.js";
import { getView, reportLink, traceback, tracebackTools } from "./traceback.js";

const MAX_TRAIL_LINES = 200;
const MAX_ISSUES = 10;

/** @param {WholeReport} report */
function trailCard({ trail, trail_off: off }) {
  if (off) return card("Trail", h("p", "none", `The trail was off: ${off}.`));
  const rows = trail
    .slice(-MAX_TRAIL_LINES)
    .map((frame) =>
      h(
        "tr",
        frame.in_app ? "" : "faint",
        h("td", { class: "faint", title: frame.file }, fileAndLine(frame)),
        h("td", {}, frame.function),
        h("td", "wide", h("code", {}, frame.source?.trim())),
      ),
    );
  return (
    rows.length > 0 &&
    card(
      [
        "Trail",
        h("span", "faint", ` the last ${countOf(rows.length, "line")} that ran, oldest first`),
      ],
      h("div", { class: "scroll", tabindex: 0 }, h("table", "log", h("tbody", {}, rows))),
    )
  );
}

/** @param {WholeReport} report */
function breadcrumbCard({ breadcrumbs, time }) {
  const rows = breadcrumbs.map((crumb) => {
    const before = (Date.parse(time) - Date.parse(crumb.time)) / 1000;
    const data = Object.entries(crumb.data).map(([name, value]) =>
      h("span", "tag", `${name}=${value}`),
    );
    return h(
      "tr",
      {},
      h(
        "td",
        { class: "faint figure", title: dateTime(crumb.time) },
        `${before < 0 ? "+" : "−"}${Math.abs(before).toFixed(3)} s`,
      ),
      h("td", `level-${crumb.level}`, crumb.level),
      h("td", "faint", crumb.category),
      h("td", "wide", crumb.message, " ", data),
    );
  });
  return (
    rows.length > 0 &&
    card(
      "Breadcrumbs",
      h("div", { class: "scroll", tabindex: 0 }, h("table", "log", h("tbody", {}, rows))),
    )
  );
}

/** @param {ReportView} view */
function groupCard({ tree, leaves }) {
  const input = h("input", {
    type: "number",
    min: 1,
    max: leaves,
    required: true,
    "aria-label": "Member",
    placeholder: `1 to ${leaves}`,
  });
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    go(here({ leaf: input.value }));
  };
  return (
    (tree.length > 0 || param("leaf")) &&
    card(
      `Group of ${number(leaves)}`,
      tree.length > 0 && h("div", "padded", icicle(tree)),
      h("form", { class: "tools", onsubmit }, input, h("button", "button", "Show member")),
    )
  );
}

/** @param {WholeReport} report */
function facts(report) {
  const thread = report.threads.find((each) => each.crashed);
  const all = {
    Time: dateTime(report.time),
    Repeats:
      report.last_repeat &&
      `${countOf(report.repeats, "more time")}, until ${dateTime(report.last_repeat)}`,
    Project: report.project,
    Release: report.release,
    Environment: report.environment,
    Host: report.host,
    Level: report.level,
    Runtime: `${report.runtime.name ?? ""} ${report.runtime.version ?? ""}`.trim(),
    Process: report.pid,
    Thread: thread?.name ?? thread?.id,
    "Caught by": report.mechanism,
    Trace: report.trace_id,
  };
  return known(all);
}

/** @param {Record<string, unknown>} all */
function known(all) {
  return Object.fromEntries(
    Object.entries(all)
      .filter(([, value]) => value)
      .map(([name, value]) => [name, String(value)]),
  );
}

/** @param {WholeReport} report */
function contextCards({ request, user, details }) {
  const { method, url, route, headers } = request ?? {};
  const shown = /^(request\.(method|url|route|headers\..*)|user\.(id|email|name)|trace\.trace_id)$/;
  const others = Object.entries(details).filter(([name]) => !shown.test(name));
  return [
    request &&
      card(
        "Request",
        pairs(
          { ...known({ Method: method, URL: url, Route: route }), ...headers },
          "pairs stacked",
        ),
      ),
    user && card("User", pairs(known({ Id: user.id, "E-mail": user.email, Name: user.name }))),
    others.length > 0 && card("More", pairs(Object.fromEntries(others), "pairs stacked")),
  ];
}

/** @param {string} id @returns {Promise<Page>} */
export async function reportPage(id) {
  const view = await getView(id, { issue: param("issue") });
  const { report, issue } = view;
  /** @type {(label: string, other: string | null, rel: string) => Child} */
  const step = (label, other, rel) =>
    h(
      "a",
      {
        class: "button",
        href: other && reportLink(other, issue),
        rel,
        "aria-disabled": !other && "true",
        "data-key": rel,
      },
      label,
    );
  const query =
    report.issues
      .slice(0, MAX_ISSUES)
      .map((each) => `issue:${each} `)
      .join("") + "is:all";
  /** @type {IssuePage | false} */
  const listed =
    report.issues.length > 1 && (await get("issues", { project: report.project, query }));
  const header = h(
    "header",
    "title",
    h(
      "div",
      {},
      h(
        "nav",
        "crumbs",
        h("a", { href: link("/") }, "Issues"),
        h("a", { href: link(`/issues/${issue}`) }, issue),
        h("span", {}, `Report ${report.id}`),
      ),
      h("h1", {}, report.type ?? "Message"),
      h("p", "message", report.message),
      h(
        "div",
        "meta",
        ago(report.time),
        [report.host, report.release].map((each) => each && h("span", {}, each)),
      ),
    ),
    h("div", "tools", step("← Previous", view.older, "prev"), step("Next →", view.newer, "next")),
  );
  const main = [
    groupCard(view),
    card("Traceback", traceback(view), tracebackTools(view)),
    trailCard(report),
    breadcrumbCard(report),
  ];
  const side = [
    card("Details", pairs(facts(report))),
    Object.keys(report.tags).length > 0 && card("Tags", pairs(report.tags)),
    ...contextCards(report),
    listed &&
      card(
        `In ${countOf(report.issues.length, "issue")}`,
        briefList({ count: report.issues.length, issues: listed.issues }, ""),
      ),
  ];
  return {
    title: [report.type, report.message].filter(Boolean).join(": "),
    body: [header, h("div", "sided", h("div", "stack", main), h("aside", "stack", side))],
  };
}
