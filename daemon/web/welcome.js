// The welcome page, shown until the first report arrives.

import { LOGO, param, root } from "./client.js";
import { h } from "./dom.js";
import { button, copy } from "./parts.js";

/** @param {Status} status @returns {Page} */
export function welcomePage({ grpc, tls: hasTls, token }) {
  // If the daemon listens on all addresses, use the host name that this page was loaded from.
  const direct = grpc.replace(/^(0\.0\.0\.0|\[::\])/, location.hostname);
  // A prefix means a proxy, which may be the only way to the daemon.
  const [server, tls] = root ? [location.origin + root, false] : [direct, hasTls];
  const named = token?.project ?? param("project");
  const project = /^[\w.-]+$/.test(named) && named !== "default" ? named : "";
  /** @type {(title: string, code: string) => Child} */
  const example = (title, code) =>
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
  const flags = `--server ${server}${tls ? " --tls" : ""}${project && ` --project ${project}`}`;
  const body = h(
    "section",
    "card welcome",
    h("img", { src: LOGO, alt: "", width: 48, height: 48 }),
    h("h1", {}, "Send a first report"),
    h(
      "p",
      "faint",
      h("i", "dot live"),
      "The daemon is listening, and this page changes when a report arrives.",
    ),
    token &&
      example(
        "First, with an admin token, make one for the senders. It prints a DSN too",
        `export TREEFALL_TOKEN=$(treefall token create --role ingest ${flags}${project ? "" : " --project default"})`,
      ),
    example("Try it", `treefall run ${flags} -- python3 -c '1 / 0'`),
    example(
      "An unchanged program, Python or native",
      `treefall run ${flags} --release 1.0 -- python3 app.py`,
    ),
    example(
      "From Python",
      `import treefall\ntreefall.init(server="${server}"${tls ? ", tls=True" : ""}${project && `, project="${project}"`})`,
    ),
    !token &&
      example(
        "With a Sentry SDK: run this for the DSN",
        `treefall project add ${project || "default"} --server ${server}${tls ? " --tls" : ""}`,
      ),
    example("From a log", `treefall import ${flags} app.log`),
    example(
      "From C++",
      `#include <treefall/treefall.h>\ntreefall::Init({.server = "${server}"${project && `, .project = "${project}"`}}${tls ? ", treefall::Tls{}" : ""});`,
    ),
  );
  return { title: "Welcome", body };
}
