// What a daemon with no report shows.

import { param } from "./client.js";
import { h } from "./dom.js";
import { button, copy } from "./parts.js";

/** @param {Status} status @returns {Page} */
export function welcomePage({ grpc }) {
  // A daemon that listens on every address is reached by the name that this page was.
  const server = grpc.replace(/^(0\.0\.0\.0|\[::\])/, location.hostname);
  const project =
    /^[\w.-]+$/.test(param("project")) && param("project") !== "default" ? param("project") : "";
  /** @type {(title: string, code: string) => Child} */
  const way = (title, code) =>
    h(
      "div",
      "way",
      h(
        "header",
        {},
        h("h2", {}, title),
        button("Copy", () => copy(code)),
      ),
      h("pre", {}, code),
    );
  const flags = `--server ${server}${project && ` --project ${project}`}`;
  const body = h(
    "section",
    "card welcome",
    h("img", { src: "/assets/logo.svg", alt: "", width: 48, height: 48 }),
    h("h1", {}, "Send a first report"),
    h(
      "p",
      "faint",
      h("i", "dot live"),
      "The daemon is listening, and this page changes when a report arrives.",
    ),
    way("Try it", `treefall run ${flags} -- python3 -c '1 / 0'`),
    way(
      "An unchanged program, Python or native",
      `treefall run ${flags} --release 1.0 -- python3 app.py`,
    ),
    way(
      "From Python",
      `import treefall\ntreefall.init(server="${server}"${project && `, project="${project}"`})`,
    ),
    way(
      "With a Sentry SDK: run this for the DSN",
      `treefall project add ${project || "default"} --server ${server}`,
    ),
    way("From a log", `treefall import ${flags} app.log`),
    way(
      "From C++",
      `#include <treefall/treefall.h>\ntreefall::Init({.server = "${server}"${project && `, .project = "${project}"`}});`,
    ),
  );
  return { title: "Welcome", body };
}
