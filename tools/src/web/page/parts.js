// The pieces that every view is made of.

import { changed, h, svg } from "./dom.js";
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

/** The buttons whose work is under way. */
const busy = new WeakSet();

/**
 * @param {string} label
 * @param {() => unknown} act
 * @param {{icon?: Icon, look?: string, about?: string}} options `about` completes the label for
 *   those who cannot see the row that it is in
 */
export function button(label, act, { icon: symbol, look = "", about } = {}) {
  const onclick = async (/** @type {{currentTarget: Element}} */ { currentTarget }) => {
    if (busy.has(currentTarget)) return;
    busy.add(currentTarget);
    try {
      await act();
    } finally {
      busy.delete(currentTarget);
    }
  };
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

/**
 * Links to views that belong together.
 * @param {string} label
 * @param {[title: string, href: string][]} all
 * @param {string} current
 */
export function tabs(label, all, current) {
  return h("nav", { class: "tabs", "aria-label": label }, all.map(([title, href]) => h("a", { href, "aria-current": title === current && "true" }, title)));
}

/**
 * @param {Tone} tone
 * @param {Icon} symbol
 * @param {string} title
 * @param {Children[]} text
 */
export function note(tone, symbol, title, ...text) {
  return h("div", `note ${tone}`, icon(symbol), h("p", "grow", h("strong", "", `${title}. `), ...text));
}

/** How many rows the server gives at once. */
export const PAGE = 100;

/** The place in a long list whose newest rows come first. */
export class Pager {
  skip = 0;

  /** @param {number} shown rows on this page */
  buttons(shown) {
    const turn = (/** @type {number} */ by) => () => [this.skip = Math.max(0, this.skip + by), changed()];
    return (this.skip > 0 || shown >= PAGE) && h("div", { class: "pager", "data-key": "pager" },
      this.skip > 0 && button("Newer", turn(-PAGE)),
      h("span", "muted", shown > 0 ? `${this.skip + 1} to ${this.skip + shown}` : "There are no more."),
      shown >= PAGE && button("Older", turn(PAGE)));
  }
}

/**
 * @param {{width: number, dots: string}} code
 * @param {string} label
 */
export function qrCode({ width, dots }, label) {
  const path = [...dots].map((dot, nth) => dot === "1" ? `M${nth % width} ${Math.floor(nth / width)}h1v1h-1z` : "").join("");
  return svg("svg", { class: "qr", viewBox: `-4 -4 ${width + 8} ${width + 8}`, role: "img", "aria-label": label }, svg("path", { d: path }));
}

/**
 * Who wrote something. A login is told only of other logins.
 * @param {{login: string | null, user_name?: string | null, device_name?: string | null}} what
 */
export function author({ login, user_name, device_name }) {
  if (!user_name) return plain(login ?? "The team");
  const device = device_name === user_name ? "" : ` on ${device_name}`;
  return plain(login ? `${login} (a login of ${user_name}${device})` : user_name + device);
}

/** @param {unknown} error */
export function messageOf(error) {
  return plain(error instanceof Error ? error.message : String(error));
}
