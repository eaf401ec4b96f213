// Creates DOM elements. Strings only ever become text nodes, and are never parsed as markup.

/** Control and bidirectional characters could let a report's text hide or reorder other text. */
const INVISIBLE = /[\0-\x08\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/g;

/** @param {string} text */
export function visible(text) {
  return text.replace(INVISIBLE, (mark) => {
    const code = mark.charCodeAt(0).toString(16);
    return code.length > 2 ? `\\u${code.padStart(4, "0")}` : `\\x${code.padStart(2, "0")}`;
  });
}

/** @param {Element} parent @param {Child} child */
export function append(parent, child) {
  if (Array.isArray(child)) for (const each of child) append(parent, each);
  else if (child instanceof Node) parent.append(child);
  else if (child || child === 0) parent.append(visible(String(child)));
}

/** @param {Element} parent @param {Child} child */
export function fill(parent, child) {
  parent.replaceChildren();
  append(parent, child);
}

/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: any) => void)>} Attributes */

/**
 * @template {Element} T
 * @param {T} element @param {Attributes} attributes @param {Child} children
 */
function populate(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice(2), value);
    else if (value === true) element.setAttribute(name, "");
    else if (value || value === 0) element.setAttribute(name, String(value));
  }
  append(element, children);
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {Attributes | string} attributes or its classes @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  const all = typeof attributes === "string" ? { class: attributes } : attributes;
  return populate(document.createElement(tag), all, children);
}

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export function svg(tag, attributes, ...children) {
  return populate(
    document.createElementNS("http://www.w3.org/2000/svg", tag),
    attributes,
    children,
  );
}

/**
 * Sets `--share` through the CSSOM, since the content security policy forbids style attributes.
 * @template {HTMLElement} T
 * @param {T} element @param {number} share from 0 to 1
 */
export function withShare(element, share) {
  element.style.setProperty("--share", String(share));
  return element;
}

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * A <details> element whose content is built when it is first opened.
 * @param {string} classes @param {Child} summary @param {() => Child} make
 */
export function fold(classes, summary, make, open = false) {
  const details = h("details", { class: classes, open }, h("summary", {}, summary));
  const complete = () => {
    if (details.open && details.childNodes.length === 1) append(details, h("div", {}, make()));
  };
  details.addEventListener("toggle", complete);
  complete();
  return details;
}
