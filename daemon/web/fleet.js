// The fleet page: a table of hosts by releases, and the issues that each release began or ended.

import { get, link, param, selection } from "./client.js";
import { h, withShare } from "./dom.js";
import { ago, countOf, withTerm, number, short } from "./format.js";
import * as parts from "./parts.js";

/** @param {Record<string, string | null>} values by field */
function issuesWith(values) {
  const query = Object.entries(values).reduce(
    (all, each) => withTerm(all, ...each),
    param("query"),
  );
  return link("/", { query: /(^| )is:/.test(query) ? query : `${query} is:all` });
}

/** @param {Fleet} fleet */
function matrix({ releases, hosts, more_hosts: moreHosts, more_releases: moreReleases }) {
  // A minimum duration keeps a few reports in quick succession from looking like a high rate.
  const minSeconds = Math.max(...hosts.flatMap((host) => host.seconds_by_release), 3600) / 24;
  const rates = hosts.map((host) =>
    host.by_release.map(
      (reports, at) => (3600 * reports) / Math.max(host.seconds_by_release[at], minSeconds),
    ),
  );
  const max = Math.max(...rates.flat());
  const headers = releases.map(({ name }) =>
    h(
      "th",
      { scope: "col" },
      h("a", { href: issuesWith({ release: name }) }, name ?? "no release"),
    ),
  );
  const rows = hosts.map((host, row) => {
    const cells = host.by_release.map((reports, at) => {
      const href = issuesWith({ host: host.name, release: releases[at].name });
      const rate = rates[row][at];
      const hourly = h("small", {}, rate < 1 ? "<1" : short(Math.round(rate)), "/h");
      const cell = reports
        ? withShare(h("a", { href, class: "heat" }, short(reports), " ", hourly), rate / max)
        : h("span", "heat", "–");
      return h("td", {}, cell);
    });
    const name = h("a", { href: issuesWith({ host: host.name }) }, host.name ?? "no host");
    return h(
      "tr",
      {},
      h("th", { scope: "row" }, name),
      cells,
      h("td", "figure", h("b", {}, short(host.reports))),
      h("td", "figure faint", ago(host.last_seen)),
    );
  });
  const omitted = [
    moreHosts && countOf(moreHosts, "quieter host"),
    moreReleases && countOf(moreReleases, "older release"),
  ];
  const table = h(
    "table",
    "matrix",
    h(
      "thead",
      {},
      h(
        "tr",
        {},
        h("th", {}, "Host"),
        headers,
        h("th", "figure", "Reports"),
        h("th", "figure", "Last"),
      ),
    ),
    h("tbody", {}, rows),
  );
  return parts.card(
    "Hosts by release",
    [
      h("div", { class: "scroll", tabindex: 0 }, table),
      omitted.some(Boolean) &&
        h("p", "none", `Not shown: ${omitted.filter(Boolean).join(" and ")}.`),
    ],
    h("span", "faint", "A strong column is a bad deploy; a strong row, a bad machine."),
  );
}

/** @param {FleetRelease} release */
function releaseCard({ name, reports, hosts, first_seen: first, brought, ended }) {
  /** @type {(title: string, standouts: Standouts, kind: string, none: string) => Child} */
  const side = (title, standouts, kind, none) =>
    h(
      "div",
      {},
      h("h3", {}, h("i", `dot ${kind}`), title, h("span", "pill", number(standouts.count))),
      parts.briefList(standouts, none),
    );
  return parts.card(
    ["Release ", name],
    h(
      "div",
      "halves",
      side("Brought", brought, "regressed", "No issue that earlier releases lacked."),
      side("Ended", ended, "resolved", "No issue ended with it."),
    ),
    h(
      "span",
      "faint",
      `${countOf(reports, "report")} from ${countOf(hosts, "host")}, first `,
      ago(first),
    ),
  );
}

/** @param {Status} status */
function droppedCard(status) {
  const dropped = status.projects
    .filter(({ name }) => [name, ""].includes(param("project")))
    .flatMap(({ name, dropped }) => dropped.map((each) => ({ ...each, name })));
  const rows = dropped
    .slice(0, 50)
    .map(({ value, reports, name }) =>
      h(
        "li",
        {},
        h(
          "div",
          {},
          h("span", "what", h("b", {}, value ?? "no host"), " ", name),
          h("span", "count", number(reports)),
        ),
      ),
    );
  return parts.card(
    "Dropped reports",
    rows.length ? h("ul", "brief", rows) : h("p", "none", "No agent has had to drop a report."),
    rows.length > 0 &&
      h("span", "faint", "A spool was full or damaged, or the daemon refused them."),
  );
}

/** @param {Status} status @returns {Promise<Page>} */
export async function fleetPage(status) {
  const content = h("div", "stack");
  /** @param {Status} now */
  const draw = async (now) => {
    /** @type {Fleet} */
    const fleet = await get("fleet", selection());
    parts.redraw(content, [
      fleet.hosts.length
        ? matrix(fleet)
        : h("section", "card", parts.emptyState("No report matches", "Try a longer time range.")),
      fleet.releases
        .filter((release) => release.name !== null)
        .reverse()
        .map(releaseCard),
      droppedCard(now),
    ]);
  };
  const queryError = await draw(status).catch(parts.queryErrorNotice);
  const body = [h("h1", "unseen", "Fleet"), parts.searchBar(), queryError ?? content];
  return {
    title: "Fleet",
    body,
    refresh: queryError ? undefined : async () => draw(await get("status")),
  };
}
