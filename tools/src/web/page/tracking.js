// Where a file, a share or a parcel has got to.

import { forPage } from "./advice.js";
import { sheet } from "./dialogs.js";
import { h } from "./dom.js";
import { STATES, badge, bar, name, rows } from "./parts.js";
import { call } from "./server.js";
import { plain, size, span } from "./words.js";

/** @type {Record<string, {tone: import("./parts.js").Tone, label: string} | undefined>} */
const STAGES = {
  ...STATES,
  undeliverable: { tone: "bad", label: "Cannot arrive" },
  expired: { tone: "bad", label: "Expired" },
  queued: { tone: "warn", label: "Waiting" },
  carried: { tone: "warn", label: "With a carrier" },
  delivered: { tone: "good", label: "Delivered" },
};

/**
 * @param {string} what a path, or a parcel's id
 * @param {string} title
 */
export function openTracking(what, title) {
  sheet(`Where is ${title}?`, async () => {
    const { recipients, holders } = await call("track", { what });
    return [
      h("p", "muted", recipients.length + holders.length > 0 ? "As far as news has reached this device." : "Nothing of it is on its way to another device."),
      recipients.length > 0 && h("section", "", h("h3", "", "To people"), rows(recipients.map(leg))),
      holders.length > 0 && h("section", "", h("h3", "", "To the devices that will keep it"), rows(holders.map(leg))),
    ];
  }, "sheet ticks");
}

/** @param {import("./types.js").Leg} way */
function leg({ name: who, state, bytes, bytes_arrived, carriers, waiting_for, eta_s }) {
  const { tone, label } = STAGES[state] ?? { tone: "quiet", label: state };
  const eta = eta_s === null || state === "delivered" ? "" : eta_s === 0 ? " · probably there by now" : ` · about ${span(eta_s)} to go`;
  return h("li", { class: "row", "data-key": who }, h("div", "grow fields tight",
    h("div", "top", h("span", "grow title", name(who)), badge(tone, label)),
    bar([["good", bytes_arrived], ["track", bytes - bytes_arrived]]),
    h("p", "muted", `${size(bytes_arrived)} of ${size(bytes)} has arrived${eta}`),
    carriers.map((carrier) => h("p", "muted", `${plain(carrier.name)} took ${size(carrier.bytes)} along ${span(carrier.since_s)} ago.`)),
    waiting_for && h("p", "muted", forPage(state === "undeliverable" ? waiting_for : `waits for ${waiting_for}`))));
}
