// The bundles that wait on this device, and for whom.

import { h } from "./dom.js";
import { queueTabs } from "./links.js";
import { badge, card, empty, heading, name, row, rows } from "./parts.js";
import { call } from "./server.js";
import { contact, count, plain, size, span } from "./words.js";

/** @type {Record<string, string | undefined>} */
const KINDS = { store: "Fragment to hold", push: "Shared or sent", request: "Request to read", reply: "Answer to a read" };

/** @param {import("./types.js").Status} status */
export async function queueView(status) {
  const { totals, first } = await call("bundles");
  const [queued, bytes] = totals.reduce(([number, sum], total) => [number + total.bundles, sum + total.size], [0, 0]);
  const { expired } = status.bundles;
  const top = heading("Queue", "Sealed bundles wait here until their destination, or a device that can carry them, is in reach.");
  const note = expired > 0 && h("p", { class: "muted", "data-key": "expired" }, `${count(expired, "bundle")} ran out of time here. Parts of stored and shared files are sent again by themselves. A parcel is not: see the Inbox.`);
  if (queued === 0) return [top, queueTabs("Waiting"), card("", empty("check", "Nothing is waiting", "This device has handed over all that it had for others.")), note];

  const destinations = totals.map((total) => {
    const peer = status.peers.find(({ device }) => device === total.destination);
    const carried = total.bundles - total.custody;
    return row({
      key: total.destination,
      icon: peer ? "device" : "team",
      tone: peer?.in_reach ? "good" : "quiet",
      title: name(total.destination_name),
      detail: [peer ? contact(peer) : "Any device of theirs", carried > 0 && `${carried.toLocaleString()} carried for others`].filter(Boolean).join(" · "),
      end: h("div", "number", h("div", "title", count(total.bundles, "bundle")), h("div", "muted", size(total.size))),
    });
  });
  const columns = [["What", ""], ["Waiting for", "wide-only"], ["Size", "number"], ["Copies", "number wide-only"], ["Time left", "number wide-only"]];
  const lines = first.map((bundle) => h("tr", { "data-key": bundle.id },
    h("td", "", KINDS[bundle.kind] ?? bundle.kind, " ", bundle.priority === "urgent" && badge("warn", "Urgent"),
      bundle.file && h("div", "", name(bundle.file)),
      h("div", "muted", name(bundle.source_name), " → ", name(bundle.destination_name)),
      h("div", "muted narrow-only", `Waits for ${plain(bundle.waiting_for)}`)),
    h("td", "muted wide-only", plain(bundle.waiting_for)),
    h("td", "number", size(bundle.size)),
    h("td", "number wide-only", String(bundle.copies)),
    h("td", "number wide-only", span(bundle.ttl_left_s))));
  return [
    top,
    queueTabs("Waiting"),
    card(`${count(queued, "bundle")} waiting, ${size(bytes)}`, rows(destinations)),
    card(first.length < queued ? `The first ${first.length}` : "Each bundle",
      h("table", "queue", h("thead", "", h("tr", "", columns.map(([title, look]) => h("th", look, title)))), h("tbody", "", lines))),
    note,
  ];
}
