// Asking the user something, and telling them how it went.

import { byId, h, refresh, show } from "./dom.js";
import { button, messageOf } from "./parts.js";

/** @typedef {import("./dom.js").Children} Children */

const TOAST_MS = 8000;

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
  raiseMessages();
  return dialog;
}

const corner = byId("corner");

/** All that is outside the topmost dialog is hidden and inert, so the messages move into it. */
function raiseMessages() {
  ([...document.querySelectorAll("dialog[open]")].at(-1) ?? document.body).append(corner);
}

/**
 * A form, which stays open with the reason if `submit` fails.
 * @param {string} title
 * @param {Children} fields
 * @param {string} verb
 * @param {(data: FormData) => Promise<unknown>} submit
 */
export function form(title, fields, verb, submit) {
  const problem = h("p", { class: "problem", role: "alert" });
  const confirm = h("button", "button primary", verb);
  const onsubmit = async (/** @type {SubmitEvent} */ event) => {
    event.preventDefault();
    confirm.disabled = true;
    try {
      await submit(new FormData(element));
      dialog.close();
    } catch (error) {
      show(problem, messageOf(error));
      confirm.disabled = false;
      confirm.focus();
    }
    refresh();
  };
  const cancel = button("Cancel", () => dialog.close());
  /** @type {HTMLFormElement} */
  const element = h("form", { class: "inside", onsubmit }, h("h2", "", title), fields, problem, h("div", "actions", cancel, confirm));
  /** @type {HTMLDialogElement} */
  const dialog = open(title, "box", element);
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

/**
 * Says something in the corner. A problem stays until it is dismissed.
 * @param {string} text
 * @param {{problem?: boolean, undo?: () => unknown}} options
 */
export function toast(text, { problem = false, undo } = {}) {
  const dismiss = () => element.remove();
  /** @type {HTMLElement} */
  const element = h("div", `toast ${problem ? "failed" : ""}`, h("span", "grow", text),
    undo && button("Undo", () => [dismiss(), undo()], { look: "plain" }),
    button("Dismiss", dismiss, { icon: "close", look: "bare" }));
  const toasts = byId("toasts");
  toasts.append(element);
  if (toasts.children.length > 3) toasts.firstElementChild?.remove();
  if (!problem) setTimeout(dismiss, TOAST_MS);
  return dismiss;
}

/**
 * Does something that needs no form, and says so if it fails.
 * @param {() => Promise<unknown>} work
 */
export async function attempt(work) {
  await work().catch((error) => toast(messageOf(error), { problem: true }));
  refresh();
}

/** @param {string} text */
export function copyButton(text) {
  return button("Copy", () => attempt(async () => {
    await navigator.clipboard.writeText(text);
    toast("Copied.");
  }));
}
