// Formats numbers, times, file names and query terms.

import { h } from "./dom.js";

/** @param {number} count */
export function number(count) {
  return count.toLocaleString("en");
}

/** @param {number} count */
export function short(count) {
  const format = /** @type {const} */ ({ notation: "compact", maximumFractionDigits: 1 });
  return count < 10_000 ? number(count) : count.toLocaleString("en", format);
}

/** @param {number} count @param {string} noun */
export function countOf(count, noun) {
  return `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** @param {number} share */
export function percent(share) {
  return share > 0 && share < 0.005 ? "<1%" : `${Math.round(Math.min(share, 1) * 100)}%`;
}

/** @type {[string, number][]} */
const UNITS = [
  ["y", 31_536_000],
  ["d", 86_400],
  ["h", 3600],
  ["m", 60],
];

/** @param {string} time */
export function age(time) {
  const seconds = (Date.now() - Date.parse(time)) / 1000;
  const [unit, size] = UNITS.find((each) => Math.abs(seconds) >= each[1]) ?? [];
  if (!size) return "just now";
  const span = `${Math.floor(Math.abs(seconds) / size)}${unit}`;
  return seconds < 0 ? `in ${span}` : `${span} ago`;
}

/** @param {string | number} time */
export function dateTime(time) {
  return new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "long" });
}

/** A relative time, which app.js keeps up to date. @param {string} time */
export function ago(time) {
  return h("time", { datetime: time, title: dateTime(time) }, age(time));
}

/** @param {string | null} path */
export function fileName(path) {
  return (path ?? "").replace(/^.*[/\\]/, "");
}

/** @param {{file: string | null, line: number | null}} place */
export function fileAndLine({ file, line }) {
  return fileName(file) + (line === null ? "" : `:${line}`);
}

/** A term of the query language. @param {string} field @param {string | null} value */
export function term(field, value) {
  const isBare = /^[\w.@+/-]*$/.test(value ?? "");
  return `${field}:${isBare ? (value ?? "") : `"${value?.replace(/["\\]/g, "\\$&")}"`}`;
}

/** Replaces the query's terms for `field` with one for `value`. @param {string} query @param {string} field @param {string | null} value */
export function withTerm(query, field, value) {
  const terms = query.match(/(?:"(?:\\.|[^"\\])*"|[^\s"])+/g) ?? [];
  return [...terms.filter((each) => !each.startsWith(`${field}:`)), term(field, value)].join(" ");
}
