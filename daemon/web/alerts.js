// The notices about alert rules that cannot deliver.

import { get } from "./client.js";
import { h } from "./dom.js";
import { ago, countOf } from "./format.js";

/** @param {Alert} alert */
function notice({ name, channel, waiting, failure }) {
  if (!failure) return null;
  return h(
    "div",
    "notice wrong",
    h("b", {}, `The ${channel} alert “${name}” is failing.`),
    " It began ",
    ago(failure.since),
    `, and has ${countOf(waiting, "message")} waiting`,
    failure.dropped > 0 && ` and ${countOf(failure.dropped, "message")} dropped`,
    ".",
    h("p", {}, `Cause: ${failure.cause}`),
  );
}

/** @param {Status} status @returns {Promise<Child>} */
export async function alertNotices({ token }) {
  // Alert rules belong to the whole daemon, so a token for one project may not read them.
  if (token?.project) return null;
  /** @type {{alerts: Alert[]}} */
  const { alerts } = await get("alerts");
  return alerts.map(notice);
}
