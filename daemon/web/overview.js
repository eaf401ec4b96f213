// The overview page: a chart of all reports, and the list of issues.

import { alertNotices } from "./alerts.js";
import { barChart, sparkline } from "./charts.js";
import { get, here, link, param, selection } from "./client.js";
import { h } from "./dom.js";
import { ago, countOf, withTerm, number, short } from "./format.js";
import * as parts from "./parts.js";

const PAGE_SIZE = 25;
const REST_COLOUR = 6;

/** @param {Overview} overview */
function chartCard({ activity, series, issues }) {
  const field = param("by") === "environment" ? "environment" : "release";
  // Sorted by name, so that a value keeps its colour when the counts change.
  const ordered = series.toSorted(
    (a, b) =>
      Number(b.rest) - Number(a.rest) ||
      (a.value ?? "").localeCompare(b.value ?? "", "en", { numeric: true }),
  );
  const named = ordered.map((each, at) => ({
    ...each,
    name: each.rest ? "others" : (each.value ?? `no ${field}`),
    colour: each.rest ? REST_COLOUR : at,
  }));
  const legend = named.map(({ name, colour, rest, value }) => {
    const href = !rest && here({ query: withTerm(param("query"), field, value), page: null });
    return h("a", { href }, h("i", `swatch colour-${colour}`), name);
  });
  const total = activity.reports.reduce((a, b) => a + b, 0);
  const span = param("range") || /since:|until:/.test(param("query")) ? "" : ", last 24 hours";
  return parts.card(
    [countOf(total, "report"), h("span", "faint", ` in ${countOf(issues, "issue")}${span}`)],
    h("div", "padded", barChart(activity, named), h("div", "legend", legend)),
    parts.toggle("Stack by", "by", [
      ["", "Release"],
      ["environment", "Environment"],
    ]),
  );
}

/** @param {Overview} overview */
function standouts(overview) {
  /** @type {(name: "new" | "regressed" | "rising", title: string) => Child} */
  const one = (name, title) =>
    parts.card(
      [h("i", `dot ${name}`), title, h("span", "pill", number(overview[name].count))],
      parts.briefList(overview[name], `No ${name} issues.`),
    );
  return h(
    "div",
    "standouts",
    one("new", "New"),
    one("regressed", "Regressed"),
    one("rising", "Rising"),
  );
}

/** @param {ListedIssue} issue @param {HTMLInputElement} box @param {boolean} withProject */
function issueRow(issue, box, withProject) {
  const isNew = issue.status === "open" && Date.now() - Date.parse(issue.first_seen) < 86_400_000;
  const title = h(
    "a",
    { href: parts.issueLink(issue), "data-row": true, "data-key": `link ${issue.id}` },
    h("b", {}, issue.type),
    " ",
    h("span", {}, issue.message || (issue.type ? "" : "No type or message")),
  );
  const hosts = issue.host_count === 1 ? issue.top_hosts[0] : number(issue.host_count);
  return h(
    "tr",
    {},
    h("td", "pick", box),
    h(
      "td",
      "what",
      title,
      h(
        "div",
        "meta",
        issue.status !== "open" && parts.badge(issue.status),
        isNew && parts.badge("new"),
        withProject && h("span", {}, issue.project),
        parts.place(issue),
      ),
    ),
    h("td", "trend", sparkline(issue.activity)),
    h("td", "figure", h("b", { title: number(issue.reports) }, short(issue.reports))),
    h("td", { class: "figure hosts", title: issue.top_hosts.join(", ") }, hosts),
    h("td", "figure seen", ago(issue.last_seen), h("div", "meta", "began ", ago(issue.first_seen))),
  );
}

/**
 * @param {IssuePage} page @param {Set<string>} selected issue ids, in the order of selection
 * @param {boolean} withProject @param {() => Promise<void>} refresh
 */
function issueList({ issues, next_page: next }, selected, withProject, refresh) {
  for (const id of selected) if (!issues.some((issue) => issue.id === id)) selected.delete(id);
  const changes = ["Resolve", "Ignore", "Reopen", "Merge"].map((label) =>
    parts.button(
      label,
      async () => {
        if (await parts.triage(label.toLowerCase(), [...selected])) selected.clear();
        await refresh();
      },
      "triage",
    ),
  );
  const tally = h("span", "faint");
  /** @type {(name: string, label: string, ids: string[]) => HTMLInputElement} */
  const checkbox = (name, label, ids) => {
    const box = h("input", {
      type: "checkbox",
      class: "triage",
      "aria-label": label,
      "data-key": `pick ${name}`,
    });
    box.onchange = () => {
      for (const id of ids) box.checked ? selected.add(id) : selected.delete(id);
      show();
    };
    return box;
  };
  const boxes = issues.map(({ id, type }) => checkbox(id, `Select ${type ?? id}`, [id]));
  const all = checkbox(
    "all",
    "Select all",
    issues.map((issue) => issue.id),
  );
  const show = () => {
    boxes.forEach((box, at) => (box.checked = selected.has(issues[at].id)));
    all.checked = selected.size > 0 && selected.size === issues.length;
    all.indeterminate = selected.size > 0 && !all.checked;
    for (const each of changes)
      each.disabled = selected.size < (each.textContent === "Merge" ? 2 : 1);
    tally.textContent = selected.size ? `${selected.size} selected` : "";
  };
  show();

  const sort = parts.choice("Sort by", "sort", [
    ["", "Last seen"],
    ["first-seen", "First seen"],
    ["reports", "Most reports"],
  ]);
  const headers = [
    ["what", "Issue"],
    ["trend", "Trend"],
    ["figure", "Reports"],
    ["figure hosts", "Hosts"],
    ["figure seen", "Seen"],
  ];
  const table = h(
    "table",
    "issues",
    h(
      "thead",
      {},
      h(
        "tr",
        {},
        h("th", "pick", all),
        headers.map(([classes, text]) => h("th", classes, text)),
      ),
    ),
    h(
      "tbody",
      {},
      issues.map((issue, at) => issueRow(issue, boxes[at], withProject)),
    ),
  );
  const none = parts.emptyState(
    param("query") ? "No issue matches" : "Nothing is unresolved",
    "Resolved and ignored issues are left out. ",
    h(
      "a",
      { href: here({ query: `${param("query")} is:all`.trim(), range: null, page: null }) },
      "Show all, from any time",
    ),
  );
  const paging =
    (next || param("page")) &&
    h(
      "footer",
      {},
      param("page") && h("a", { class: "button", href: here({ page: null }) }, "First page"),
      next && h("a", { class: "button", href: here({ page: next }), rel: "next" }, "Next page"),
    );
  return h(
    "section",
    { class: "card", "aria-label": "Issues" },
    h("header", {}, h("div", "tools", changes, tally), sort),
    issues.length ? table : none,
    paging,
  );
}

/** @param {Status} status @returns {Promise<Page>} */
export async function overviewPage(status) {
  const content = h("div", "stack");
  /** @type {Set<string>} */
  const selected = new Set();
  const withProject =
    !param("project") && status.projects.filter((each) => each.reports).length > 1;
  const refresh = async () => {
    /** @type {[Overview, IssuePage, Child]} */
    const [overview, page, alerts] = await Promise.all([
      get("overview", { ...selection(), by: param("by") }),
      get("issues", { ...selection(), sort: param("sort"), page: param("page"), limit: PAGE_SIZE }),
      alertNotices(status),
    ]);
    const dropped =
      page.dropped_reports > 0 &&
      h(
        "div",
        "notice",
        `Agents had to drop ${countOf(page.dropped_reports, "report")}, which no count here includes. `,
        h("a", { href: link("/fleet") }, "See which hosts"),
      );
    parts.redraw(content, [
      alerts,
      dropped,
      chartCard(overview),
      standouts(overview),
      issueList(page, selected, withProject, refresh),
    ]);
  };
  // Rows must not move while someone is selecting them.
  const refreshIfNoneSelected = async () => (selected.size ? undefined : refresh());
  const queryError = await refresh().catch(parts.queryErrorNotice);
  const body = [h("h1", "unseen", "Issues"), parts.searchBar(), queryError ?? content];
  return { title: "Issues", body, refresh: queryError ? undefined : refreshIfNoneSelected };
}
