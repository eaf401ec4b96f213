// Calls /api/v1, and keeps the page's state in its URL.

/** The path under which the daemon serves this file: empty, or a prefix such as "/treefall". */
const filesRoot = new URL("..", import.meta.url).pathname.slice(0, -1);
/** The path under which the pages are. A daemon with a prefix can also be opened without it. */
export const root = `${location.pathname}/`.startsWith(`${filesRoot}/`) ? filesRoot : "";

export const LOGO = `${filesRoot}/assets/logo.svg`;

export class ApiError extends Error {
  /** @param {number} status 0 if there was no answer @param {{error: string, start?: number, end?: number}} body */
  constructor(status, { error, start, end }) {
    super(error);
    this.status = status;
    /** The byte range of the invalid part of the query. */
    this.term = start === undefined || end === undefined ? null : [start, end];
  }
}

/** Builds a URL, omitting empty parameters. @param {string} path @param {Params} params */
export function address(path, params = {}) {
  const search = new URLSearchParams();
  for (const [name, value] of Object.entries(params)) if (value) search.set(name, String(value));
  return String(search) ? `${path}?${search}` : path;
}

/** @param {string} url @param {RequestInit} [options] @returns {Promise<any>} */
async function call(url, options) {
  const response = await fetch(`${root}/api/v1/${url}`, options).catch(() => {
    throw new ApiError(0, { error: "The daemon does not answer. Is treefalld running?" });
  });
  const body = await response.json().catch(() => null);
  if (response.ok && body) return body;
  throw new ApiError(response.status, body ?? { error: `The daemon answered ${response.status}.` });
}

/** @param {string} route @param {Params} [params] */
export function get(route, params) {
  return call(address(route, params));
}

/** @param {string} route @param {object} body */
export function post(route, body) {
  const headers = { "Content-Type": "application/json" };
  return call(route, { method: "POST", headers, body: JSON.stringify(body) });
}

/** @param {string} name */
export function param(name) {
  return new URLSearchParams(location.search).get(name) ?? "";
}

/** The current page's path, without the root. */
export function pagePath() {
  return location.pathname.slice(root.length);
}

/** The current URL with some parameters changed. @param {Params} changes */
export function here(changes) {
  const now = Object.fromEntries(new URLSearchParams(location.search));
  return address(location.pathname, { ...now, ...changes });
}

/** The URL of another page, keeping the project and time range. @param {string} path @param {Params} params */
export function link(path, params = {}) {
  return address(root + path, { project: param("project"), range: param("range"), ...params });
}

/** The API parameters for the current project, search box and time range. */
export function selection() {
  const range = param("range") && ` since:${param("range")}`;
  return { project: param("project"), query: param("query") + range };
}

/** @param {string} url */
export function go(url) {
  history.pushState(null, "", url);
  reload();
}

export function reload() {
  dispatchEvent(new Event("treefall:route"));
}
