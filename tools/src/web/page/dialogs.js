// Asking the user something, and telling them how it went.

import { byId, changed, h, refresh, show } from "./dom.js";
import { button, empty, messageOf, name } from "./parts.js";
import { Refusal, SILENT, call, epoch } from "./server.js";
import { plain } from "./words.js";

/** @typedef {import("./dom.js").Children} Children */
/** @typedef {import("./types.js").Status} Status */

const TOAST_MS = 8000;
const MAX_TOASTS = 3;

/**
 * Opens a modal dialog, which is removed when it closes. The browser sees to Escape and the focus.
 * @param {string} label
 * @param {string} look
 * @param {Children[]} children
 */
export function open(label, look, ...children) {
  const dialog = h("dialog", { class: look, "aria-label": label }, ...children);
  dialog.addEventListener("close", () => {
    dialog.remove();
    raiseMessages();
  });
  dialog.addEventListener("mousedown", (event) => event.target === dialog && dialog.close());
  document.body.append(dialog);
  dialog.showModal();
  dismissNews();
  raiseMessages();
  catchBack();
  return dialog;
}

function openDialogs() {
  return [...document.querySelectorAll("dialog")].filter((dialog) => dialog.open);
}

export function closeAll() {
  for (const dialog of openDialogs()) dialog.close();
}

/** The view above which the browser's history has an extra step, for Back to take. */
let caughtAt = /** @type {string | null} */ (null);

function catchBack() {
  if (!history.state?.dialog) history.pushState({ dialog: true }, "");
  caughtAt = location.hash;
}

// Back closes the topmost dialog. If the user has closed them all, it goes on to the view before.
addEventListener("popstate", () => {
  const [tookStep, dialogs] = [caughtAt === location.hash && !history.state?.dialog, openDialogs()];
  caughtAt = history.state?.dialog ? location.hash : null;
  if (!tookStep) return;
  if (dialogs.length === 0) history.back();
  dialogs.at(-1)?.close();
  if (dialogs.length > 1) catchBack();
});
addEventListener("hashchange", closeAll);
// A link to the view that is shown would look like Back.
addEventListener("click", (event) => {
  if (!(event.target instanceof Element) || event.target.closest("a")?.getAttribute("href") !== location.hash) return;
  event.preventDefault();
  closeAll();
});

/** @typedef {(status: Status | null, dialog: HTMLDialogElement) => Promise<Children>} Content */
/** @type {Set<{dialog: HTMLDialogElement, body: HTMLElement, content: Content, epoch: string}>} */
const sheets = new Set();

/**
 * Opens a dialog whose content is kept up to date.
 * @param {string} title
 * @param {Content} content
 */
export function sheet(title, content, look = "sheet") {
  const body = h("div", "", h("p", "muted", "Looking it up…"));
  const close = button("Close", () => dialog.close(), { icon: "close", look: "bare" });
  /** @type {HTMLDialogElement} */
  const dialog = open(plain(title), look, h("div", "inside", h("div", "top", h("h2", "grow", name(title)), close), body));
  const live = { dialog, body, content, epoch: "" };
  sheets.add(live);
  dialog.addEventListener("close", () => sheets.delete(live));
  refresh();
}

/** @param {Status | null | undefined} status null for a login, and undefined with no contact */
export async function redrawSheets(status) {
  for (const live of sheets) {
    try {
      if (status === undefined) throw new Error(SILENT);
      // What travels moves on with no change to the tree.
      const now = live.dialog.matches(".ticks") ? String(Date.now()) : epoch(status);
      if (live.epoch !== now) show(live.body, await live.content(status, live.dialog));
      live.epoch = now;
    } catch (error) {
      show(live.body, empty("warning", "This cannot be shown", messageOf(error)));
      live.epoch = "";
    }
  }
}

const corner = byId("corner");

/** All that is outside the topmost dialog is hidden and inert, so the messages move into it. */
function raiseMessages() {
  (openDialogs().at(-1) ?? document.body).append(corner);
}

/**
 * A form, which stays open with the reason if `submit` fails.
 * @param {string} title
 * @param {Children} fields
 * @param {string} verb
 * @param {(data: FormData) => Promise<unknown>} submit
 * @param {"primary" | "danger"} look
 */
export function form(title, fields, verb, submit, look = "primary") {
  const problem = h("p", { class: "problem", role: "alert" });
  const confirm = h("button", `button ${look}`, verb);
  const onsubmit = async (/** @type {SubmitEvent} */ event) => {
    event.preventDefault();
    confirm.disabled = true;
    try {
      await submit(new FormData(element));
      dialog.close();
    } catch (error) {
      show(problem, messageOf(error), " ", acceptReaders(error));
      confirm.disabled = false;
      confirm.focus();
    }
    changed();
  };
  const cancel = button("Cancel", () => dialog.close());
  /** @type {HTMLFormElement} */
  const element = h("form", { class: "inside", onsubmit }, h("h2", "", title), fields, problem, h("div", "actions", cancel, confirm));
  /** @type {HTMLDialogElement} */
  const dialog = open(title, "box", element);
  return dialog;
}

/** The state of the forms that are part of a view, and so are drawn again and again. */
const inline = /** @type {Map<string, {problem: string, busy: boolean}>} */ (new Map());

/**
 * @param {string} key
 * @param {string} problem
 */
export function setProblem(key, problem) {
  inline.set(key, { problem, busy: false });
}

/**
 * A form within a view.
 * @param {string} key
 * @param {Children} fields
 * @param {string} verb
 * @param {(data: FormData) => Promise<unknown>} submit
 */
export function inlineForm(key, fields, verb, submit) {
  const onsubmit = async (/** @type {SubmitEvent & {target: HTMLFormElement}} */ event) => {
    event.preventDefault();
    if (inline.get(key)?.busy) return;
    inline.set(key, { problem: "", busy: true });
    refresh();
    setProblem(key, await submit(new FormData(event.target)).then(() => "", messageOf));
    changed();
  };
  const { problem = "", busy = false } = inline.get(key) ?? {};
  return h("form", { class: "fields", "data-key": key, onsubmit }, fields,
    h("p", { class: "problem", role: "alert" }, problem), h("button", { class: "button primary", "aria-busy": busy && "true" }, verb));
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 * @param {string} [hint]
 */
export function field(label, control, hint) {
  return h("label", "field", h("span", "title", label), control, hint && h("span", "muted", hint));
}

/**
 * @param {string} name
 * @param {[value: string, label: string][]} options
 * @param {string} [chosen]
 */
export function select(name, options, chosen) {
  return h("select", { name }, options.map(([value, label]) => h("option", { value, selected: value === chosen }, label)));
}

/**
 * @param {import("./dom.js").Attributes} attributes of a checkbox or a radio button
 * @param {Children} label
 * @param {string} [hint]
 */
export function choice(attributes, label, hint) {
  return h("label", "choice", h("input", attributes), h("span", "", label, hint && h("span", "muted", hint)));
}

/** A plain report has been read by the time that the user goes on, and would cover what is next. */
function dismissNews() {
  for (const old of corner.querySelectorAll(".news")) old.remove();
}

addEventListener("hashchange", dismissNews);

/**
 * Says something in the corner. A problem stays until it is dismissed.
 * @param {string} text
 * @param {{problem?: boolean, action?: [label: string, act: () => unknown] | false}} options
 */
export function toast(text, { problem = false, action } = {}) {
  const dismiss = () => element.remove();
  /** @type {HTMLElement} */
  const element = h("div", `toast ${problem ? "failed" : action ? "" : "news"}`, h("span", "grow", text),
    action && button(action[0], () => [dismiss(), action[1]()], { look: "plain" }),
    button("Dismiss", dismiss, { icon: "close", look: "bare" }));
  const toasts = byId("toasts");
  dismissNews();
  if (toasts.children.length >= MAX_TOASTS) (toasts.querySelector(".toast:not(.failed)") ?? toasts.firstElementChild)?.remove();
  toasts.append(element);
  if (!problem) setTimeout(dismiss, TOAST_MS);
  return dismiss;
}

/**
 * Does something that needs no form, and says so if it fails.
 * @param {() => Promise<unknown>} work
 */
export async function attempt(work) {
  await work().catch((error) => toast(messageOf(error), { problem: true }));
  changed();
}

/**
 * A button that accepts a folder's new readers, if that is what the agent has refused a write for.
 * @param {unknown} error
 */
export function acceptReaders(error) {
  const [, path] = error instanceof Refusal && /`packmule mkdir (.+) --acl ACL`/.exec(error.words) || [];
  return path && button("Use that folder all the same", () => attempt(async () => {
    await call("mkdir", { path, acl: "INHERIT" });
    toast(`You can write in ${plain(path)} again.`);
  }));
}

/**
 * @param {string} text
 * @param {string} about
 */
export function copyable(text, about) {
  const copy = () => attempt(async () => {
    if (!navigator.clipboard) throw new Error("This browser lets no page copy here. Select the text and copy it.");
    await navigator.clipboard.writeText(text);
    toast("Copied.");
  });
  return h("div", "copyable", h("code", "grow", text), button("Copy", copy, { about }));
}
