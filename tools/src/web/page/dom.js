// Building elements, and bringing shown ones up to date without taking the focus from them.
// Nothing here parses markup, so a name can only ever be text.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {Child | Child[]} Children */
/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: never) => unknown)>} Attributes */

const HANDLERS = ["onclick", "oninput", "onchange", "onsubmit"];

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes
 * @param {Children[]} children
 * @returns {E}
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") Reflect.set(element, name, value);
    else if (value === true) element.setAttribute(name, "");
    else if (value || value === 0 || value === "") element.setAttribute(name, String(value));
  }
  for (const child of children.flat()) if (child) element.append(child);
  return element;
}

/**
 * An element. Children that are false, null or empty are left out.
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag
 * @param {Attributes | string} attributes or just the class
 * @param {Children[]} children
 */
export function h(tag, attributes = {}, ...children) {
  const all = typeof attributes === "string" ? { class: attributes || null } : attributes;
  return fill(document.createElement(tag), all, children);
}

/**
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {Children[]} children
 */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * Gives `parent` these children. An element stays if its tag and `data-key` do, and with it what
 * was typed into it.
 * @param {Element} parent
 * @param {Children[]} children
 */
export function show(parent, ...children) {
  const wanted = [...fill(document.createElement("div"), {}, children).childNodes];
  let next = parent.firstChild;
  for (const node of wanted) {
    let match = next;
    while (match && keyOf(node) !== null && keyOf(match) !== keyOf(node)) match = match.nextSibling;
    if (!match || match.nodeName !== node.nodeName || keyOf(match) !== keyOf(node)) {
      parent.insertBefore(node, next);
      continue;
    }
    while (next && next !== match) next = drop(next);
    next = match.nextSibling;
    if (match instanceof Element && node instanceof Element) update(match, node);
    else if (match.nodeValue !== node.nodeValue) match.nodeValue = node.nodeValue;
  }
  while (next) next = drop(next);
}

/** @param {Node} node */
function keyOf(node) {
  return node instanceof Element ? node.getAttribute("data-key") : null;
}

/** @param {ChildNode} node */
function drop(node) {
  const next = node.nextSibling;
  node.remove();
  return next;
}

/**
 * @param {Element} old
 * @param {Element} wanted
 */
function update(old, wanted) {
  const wasChecked = old.hasAttribute("checked");
  for (const { name } of [...old.attributes]) if (!wanted.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  // The attribute is only a box's first state, so a change of it has to be passed on.
  if (old instanceof HTMLInputElement && wasChecked !== old.defaultChecked) old.checked = old.defaultChecked;
  for (const name of HANDLERS) Reflect.set(old, name, Reflect.get(wanted, name));
  show(old, [...wanted.childNodes]);
}

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/** Has all that is shown fetched and drawn again. */
export function refresh() {
  dispatchEvent(new Event("refresh"));
}

let changes = 0;

/** The same, after the user has changed something, so that no earlier answer is used again. */
export function changed() {
  changes += 1;
  refresh();
}

export function changeCount() {
  return changes;
}

// The second click of a double click would act again, or on whatever the first has put in its place.
for (const type of ["mousedown", "click"]) {
  addEventListener(type, (event) => {
    const isSecond = event instanceof MouseEvent && event.detail > 1 && event.target instanceof Element;
    if (!isSecond || !(event.target.closest("a, button") || event.target.matches("dialog"))) return;
    event.preventDefault();
    event.stopPropagation();
  }, { capture: true });
}
