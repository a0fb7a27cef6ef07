// The pieces that every view is made of.

import { h, svg } from "./dom.js";
import { icon } from "./icons.js";
import { plain } from "./words.js";

/** @typedef {import("./dom.js").Children} Children */
/** @typedef {import("./icons.js").Icon} Icon */
/** @typedef {import("./types.js").State} State */
/** @typedef {"good" | "warn" | "bad" | "quiet"} Tone */

/** @type {Record<State, {label: string, tone: Tone, icon: Icon, means: string}>} */
export const STATES = {
  safe: { label: "Safe", tone: "good", icon: "safe", means: "Survives the loss of a device" },
  at_risk: { label: "At risk", tone: "warn", icon: "clock", means: "Only partly on other devices" },
  local_only: { label: "Local only", tone: "bad", icon: "warning", means: "On one device alone" },
};

/** @param {string} text someone else's */
export function name(text) {
  return h("bdi", {}, plain(text));
}

/**
 * @param {Tone} tone
 * @param {string} label
 * @param {Icon} [symbol]
 */
export function badge(tone, label, symbol) {
  return h("span", `badge ${tone}`, symbol && icon(symbol), label);
}

/** @param {State} state */
export function stateBadge(state) {
  return badge(STATES[state].tone, STATES[state].label, STATES[state].icon);
}

/**
 * @param {string} label
 * @param {() => unknown} onclick
 * @param {{icon?: Icon, look?: string, about?: string}} options `about` completes the label for
 *   those who cannot see the row that it is in
 */
export function button(label, onclick, { icon: symbol, look = "", about } = {}) {
  const whole = about && `${label} ${plain(about)}`;
  const attributes = { type: "button", class: `button ${look}`, onclick, "aria-label": whole, title: look.includes("bare") && label };
  return h("button", attributes, symbol && icon(symbol), h("span", "", label));
}

/**
 * The top of a view.
 * @param {string} title
 * @param {Children} lead
 * @param {Children[]} actions
 */
export function heading(title, lead, ...actions) {
  return h("div", "heading", h("h1", "", title), h("div", "actions", ...actions), lead && h("p", "muted", lead));
}

/**
 * @param {string} title
 * @param {Children[]} children
 */
export function card(title, ...children) {
  return h("section", { class: "card", "data-key": title }, title && h("h2", "", title), ...children);
}

/**
 * A line of a list.
 * @param {{key?: string, icon: Icon, tone?: Tone, title: Children, detail?: Children, end?: Children}} parts
 */
export function row({ key, icon: symbol, tone = "quiet", title, detail, end }) {
  return h("li", { class: "row", "data-key": key },
    h("span", `mark ${tone}`, icon(symbol)),
    h("div", "grow", h("div", "title", title), detail && h("div", "muted", detail)),
    end && h("div", "end", end));
}

/**
 * @param {Children} items
 * @param {boolean} wordy whether their text needs the whole width of a phone
 */
export function rows(items, wordy = false) {
  return h("ul", wordy ? "wordy" : "", items);
}

/**
 * What stands in for a list with nothing in it.
 * @param {Icon} symbol
 * @param {string} title
 * @param {Children} advice
 * @param {Children} [action]
 */
export function empty(symbol, title, advice, action) {
  return h("div", { class: "empty", "data-key": title }, icon(symbol), h("p", "title", title), h("p", "muted", advice), action);
}

/**
 * Parts of a whole. The same figures must stand beside it as text.
 * @param {[look: string, amount: number][]} parts
 */
export function bar(parts) {
  const whole = parts.reduce((sum, [, amount]) => sum + amount, 0);
  // One file among a million must still show.
  const widths = parts.map(([, amount]) => amount && Math.max(amount / whole, 0.012));
  const scale = 100 / (widths.reduce((sum, width) => sum + width, 0) || 1);
  const pieces = parts.map(([look], nth) => {
    const x = widths.slice(0, nth).reduce((sum, width) => sum + width, 0) * scale;
    return svg("rect", { class: look, x, width: widths[nth] * scale, height: 1 });
  });
  return svg("svg", { class: "bar", viewBox: "0 0 100 1", preserveAspectRatio: "none", "aria-hidden": "true" }, pieces);
}

/** @param {[term: string, value: Children][]} pairs */
export function facts(pairs) {
  return h("dl", "facts", pairs.map(([term, value]) => h("div", "", h("dt", "", term), h("dd", "", value))));
}

/** @param {unknown} error */
export function messageOf(error) {
  return plain(error instanceof Error ? error.message : String(error));
}
