// The router: shows the page for the current URL, and polls to keep that page up to date.

import { ApiError, LOGO, get, go, link, pagePath, param, reload, root } from "./client.js";
import { byId, h, visible } from "./dom.js";
import { fleetPage } from "./fleet.js";
import { age } from "./format.js";
import { issuePage } from "./issue.js";
import { overviewPage } from "./overview.js";
import { emptyState, button, messageOf, redraw } from "./parts.js";
import { reportPage } from "./report.js";
import { signInPage, signOut } from "./signin.js";
import { welcomePage } from "./welcome.js";

const POLL_MILLIS = 2000;
/** A page is refreshed this often even without new reports, to show triage by others. */
const STALE_MILLIS = 30_000;
/** After a refresh, the next one waits this many times as long as the refresh took. */
const REFRESH_BACKOFF_FACTOR = 10;

const main = byId("page");
const live = h("span", { class: "connection", role: "status" });

/** @type {{page: Page, status: Status | null, at: number, backoff: number} | null} */
let shown = null;
let navigationCount = 0;
let lastPath = "";

/** @param {Status} status */
function isEmpty({ projects }) {
  return !projects.some(
    ({ name, reports, dropped }) =>
      [name, ""].includes(param("project")) && (reports || dropped.length),
  );
}

function switchTheme() {
  const { dataset } = document.documentElement;
  const isDark =
    (dataset.theme ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light")) ===
    "dark";
  localStorage.setItem("theme", (dataset.theme = isDark ? "light" : "dark"));
}

/** @param {unknown} error */
function isSignedOut(error) {
  return error instanceof ApiError && error.status === 401;
}

/** @returns {Promise<{status: Status | null, needsToken: boolean}>} */
async function fetchStatus() {
  const answer = await get("status").then(
    (status) => ({ status, needsToken: false }),
    (error) => ({ status: null, needsToken: isSignedOut(error) }),
  );
  showConnection(answer.status !== null || answer.needsToken);
  document.documentElement.dataset.role = answer.needsToken
    ? "none"
    : (answer.status?.token?.role ?? "");
  return answer;
}

/** @param {Status | null} status */
function drawBar(status) {
  const onFleet = pagePath() === "/fleet";
  const only = status?.token?.project;
  const names = new Set(
    only ? [only] : ["", ...(status?.projects.map((each) => each.name) ?? []), param("project")],
  );
  const projects = h(
    "select",
    {
      "aria-label": "Project",
      "data-key": "project",
      onchange: () => go(link(onFleet ? "/fleet" : "/", { project: projects.value })),
    },
    [...names].map((value) =>
      Object.assign(
        h("option", { selected: value === param("project") }, value || "All projects"),
        { value },
      ),
    ),
  );
  redraw(
    byId("bar"),
    h(
      "div",
      {},
      h(
        "a",
        { class: "brand", href: link("/"), "aria-label": "Treefall" },
        h("img", { src: LOGO, alt: "" }),
        h("span", {}, "Treefall"),
      ),
      h(
        "nav",
        { "aria-label": "Pages" },
        h("a", { href: link("/"), "aria-current": !onFleet && "page" }, "Issues"),
        h("a", { href: link("/fleet"), "aria-current": onFleet && "page" }, "Fleet"),
      ),
      live,
      projects,
      status?.token && button("Sign out", signOut, "quiet"),
      h("button", {
        class: "button theme",
        "aria-label": "Switch between light and dark",
        "data-key": "theme",
        onclick: switchTheme,
      }),
    ),
  );
}

/** @param {boolean} isUp */
function showConnection(isUp) {
  if (live.dataset.up === String(isUp)) return;
  live.dataset.up = String(isUp);
  redraw(live, [
    h("i", `dot ${isUp ? "live" : "regressed"}`),
    h("span", {}, isUp ? "Live" : "Offline"),
  ]);
}

/** @param {Status} status @returns {Promise<Page> | Page} */
function pageOf(status) {
  const [, kind, id] = pagePath().split("/");
  if (kind === "issues") return issuePage(id);
  if (kind === "reports") return reportPage(id);
  if (isEmpty(status)) return welcomePage(status);
  return kind === "fleet" ? fleetPage(status) : overviewPage(status);
}

/** @param {unknown} error @returns {Page} */
function errorPage(error) {
  if (isSignedOut(error)) return signInPage();
  const isMissing = error instanceof ApiError && [400, 404].includes(error.status);
  const title = isMissing ? "Not found" : "This page could not be loaded";
  const action = isMissing
    ? h("a", { class: "button", href: `${root}/` }, "All issues")
    : button("Try again", reload);
  const content = emptyState(title, messageOf(error));
  content.append(action);
  return { title, body: h("section", { class: "card", role: "alert" }, content) };
}

async function route() {
  const navigation = ++navigationCount;
  const isNewPage = lastPath !== location.pathname;
  lastPath = location.pathname;
  shown = null;
  main.setAttribute("aria-busy", "true");
  if (isNewPage)
    redraw(
      main,
      h("div", { class: "stack loading", "aria-label": "Loading" }, h("i"), h("i"), h("i")),
    );
  const { status } = await fetchStatus();
  const page = await (async () => pageOf(status ?? (await get("status"))))().catch(errorPage);
  if (navigation !== navigationCount) return;
  shown = { page, status, at: Date.now(), backoff: 0 };
  document.title = `${visible(page.title).slice(0, 100)} · Treefall`;
  drawBar(status);
  redraw(main, page.body);
  main.removeAttribute("aria-busy");
  if (isNewPage && navigation > 1) {
    scrollTo(0, 0);
    main.focus({ preventScroll: true });
  }
}

function isSelectOpen() {
  return CSS.supports("selector(:open)") && main.querySelector("select:open") !== null;
}

async function poll() {
  for (const time of document.querySelectorAll("time")) time.textContent = age(time.dateTime);
  const before = shown;
  if (!before || document.hidden || main.querySelector(".sign-in")) return;
  const { status, needsToken } = await fetchStatus();
  if (needsToken && before.status) return route();
  if (!status || shown !== before) return;
  if (!before.status || isEmpty(before.status) !== isEmpty(status)) return route();
  const start = Date.now();
  const isDue = status.arrivals !== before.status.arrivals || start - before.at > STALE_MILLIS;
  // Redrawing would close an open drop-down list.
  if (!isDue || start - before.at < before.backoff || isSelectOpen()) return;
  await before.page.refresh?.();
  Object.assign(before, {
    status,
    at: Date.now(),
    backoff: (Date.now() - start) * REFRESH_BACKOFF_FACTOR,
  });
}

async function keepPolling() {
  await poll().catch(() => showConnection(false));
  setTimeout(keepPolling, POLL_MILLIS);
}

/** @param {MouseEvent} event */
function onClick(event) {
  const anchor = event.target instanceof Element && event.target.closest("a[href^='/']");
  if (!anchor || event.button || event.metaKey || event.ctrlKey || event.shiftKey || event.altKey)
    return;
  event.preventDefault();
  go(anchor.getAttribute("href") ?? "/");
}

/** @param {KeyboardEvent} event */
function onKey(event) {
  const active = document.activeElement;
  if (
    event.metaKey ||
    event.ctrlKey ||
    event.altKey ||
    active?.matches("select, input:not([type=checkbox])")
  )
    return;
  /** @type {(selector: string) => HTMLElement[]} */
  const all = (selector) =>
    [...main.querySelectorAll(selector)].filter((each) => each instanceof HTMLElement);
  const rows = all("[data-row]");
  const at = rows.findIndex((row) => row.closest("tr")?.contains(active));
  /** @type {Record<string, () => void>} */
  const keys = {
    "/": () => all("#search")[0]?.focus(),
    j: () => rows[Math.min(at + 1, rows.length - 1)]?.focus(),
    k: () => rows[Math.max(at - 1, 0)]?.focus(),
    x: () => rows[at]?.closest("tr")?.querySelector("input")?.click(),
    "[": () => all("a[rel=prev]")[0]?.click(),
    "]": () => all("a[rel=next]")[0]?.click(),
  };
  if (!Object.hasOwn(keys, event.key)) return;
  event.preventDefault();
  keys[event.key]();
}

const theme = localStorage.getItem("theme");
if (theme) document.documentElement.dataset.theme = theme;
// A relative link to the icon would point elsewhere once the page's URL has changed.
document.querySelector("link[rel=icon]")?.setAttribute("href", LOGO);
addEventListener("treefall:route", route);
addEventListener("popstate", route);
addEventListener("click", onClick);
addEventListener("keydown", onKey);
drawBar(null);
route().then(keepPolling);
