// Charts of reports over time, and bars that show each value's share of an issue's reports.

import { link } from "./client.js";
import { h, svg, withShare } from "./dom.js";
import { countOf, dateTime, number, percent, short, term } from "./format.js";

/** @param {Activity} activity */
export function sparkline({ reports }) {
  const max = Math.max(...reports, 1);
  const bars = reports.map((count, at) => {
    const height = count === 0 ? 1 : 2 + (22 * count) / max;
    return svg("rect", {
      x: at * 5,
      y: 24 - height,
      width: 3.6,
      height,
      rx: 1,
      class: count === 0 && "empty",
    });
  });
  const label = countOf(
    reports.reduce((a, b) => a + b, 0),
    "report",
  );
  const viewBox = `0 0 ${reports.length * 5} 24`;
  return svg(
    "svg",
    { class: "sparkline", viewBox, preserveAspectRatio: "none", role: "img", "aria-label": label },
    bars,
  );
}

/** An even, round number that is at least `value`. @param {number} value */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return (
    [1, 2, 3, 4, 6, 8, 10]
      .map((each) => each * power)
      .find((each) => each >= value && each % 2 === 0) ?? value
  );
}

/** @param {Activity} activity @param {{name: string, colour: number, reports: number[]}[]} series */
export function barChart({ start, step_seconds: step, reports }, series) {
  const top = roundUp(Math.max(...reports));
  /** @type {Intl.DateTimeFormatOptions} */
  const tick =
    step > 7200
      ? { month: "short", day: "numeric" }
      : { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
  const columns = reports.map((total, at) => {
    const time = Date.parse(start) + at * step * 1000;
    const present = series.filter((each) => each.reports[at] > 0);
    const parts = present.map((each) =>
      withShare(h("i", `colour-${each.colour}`), each.reports[at] / top),
    );
    const tip = h(
      "div",
      `tip ${at > reports.length / 2 ? "left" : ""}`,
      h("b", {}, countOf(total, "report")),
      h("div", "faint", dateTime(time)),
      series.length > 1 &&
        present.map((each) =>
          h(
            "div",
            "entry",
            h("i", `swatch colour-${each.colour}`),
            h("span", {}, each.name),
            number(each.reports[at]),
          ),
        ),
    );
    const label = at % 4 === 2 && h("span", "tick", new Date(time).toLocaleString(undefined, tick));
    return h("div", "column", parts, label, tip);
  });
  const summary = `Reports over time, at most ${number(Math.max(...reports))} in a step`;
  return h(
    "div",
    { class: "chart", role: "img", "aria-label": summary },
    h(
      "div",
      "axis",
      [top, top / 2, 0].map((value) => h("span", {}, short(value))),
    ),
    h("div", "columns", columns),
  );
}

const SHARES_SHOWN = 5;

/**
 * A list of a field's top values. Each links to the issue's reports with that value.
 * @param {string} title @param {string} field @param {Count[]} counts @param {Issue} issue
 */
export function shares(title, field, counts, issue) {
  if (counts.every((count) => count.value === null)) return null;
  const rows = counts.slice(0, SHARES_SHOWN).map(({ value, reports }) => {
    // The query language cannot name a tag that has these characters.
    const href =
      !/[\s:"]/.test(field) && link(`/issues/${issue.id}`, { query: term(field, value) });
    const row = h(
      "a",
      { href, title: countOf(reports, "report") },
      h("span", value === null ? "faint" : "", value ?? "none"),
      h("span", "count", percent(reports / issue.reports)),
    );
    return h("li", {}, withShare(row, Math.min(reports / issue.reports, 1)));
  });
  const more = counts.length > SHARES_SHOWN && h("li", "none", "and more");
  return h("div", "shares", h("h3", {}, title), h("ul", {}, rows, more));
}
