// The sign-in page, shown when the daemon requires a token and the browser has none.

import { LOGO, address, post, reload, root } from "./client.js";
import { fill, h } from "./dom.js";

/** @returns {Page} */
export function signInPage() {
  const input = h("input", {
    id: "token",
    type: "password",
    autocomplete: "current-password",
    required: true,
  });
  const errorText = h("p", { class: "fault", role: "alert" });
  /** @param {SubmitEvent} event */
  const onsubmit = async (event) => {
    event.preventDefault();
    try {
      await post(address("sign-in", { path: root }), { token: input.value });
      reload();
    } catch (error) {
      fill(errorText, `Not signed in: ${error instanceof Error ? error.message : error}`);
      input.select();
    }
  };
  const body = h(
    "form",
    { class: "card welcome sign-in", onsubmit },
    h("img", { src: LOGO, alt: "", width: 48, height: 48 }),
    h("h1", {}, "Sign in"),
    h(
      "p",
      "faint",
      "An admin makes a token with",
      h("code", {}, "treefall token create --role read"),
    ),
    h("label", { for: "token" }, "Token"),
    input,
    errorText,
    h("button", { class: "button primary", type: "submit" }, "Sign in"),
  );
  requestAnimationFrame(() => input.focus());
  return { title: "Sign in", body };
}

export async function signOut() {
  await post(address("sign-out", { path: root }), {});
  // A full page load discards all the data that was fetched.
  location.assign(`${root}/`);
}
