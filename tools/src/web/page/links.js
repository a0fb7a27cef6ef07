// Links that cost money or are slow: their limits, and what has crossed them.

import { forPage } from "./advice.js";
import { attempt, field, form, select } from "./dialogs.js";
import { h } from "./dom.js";
import { badge, button, card, empty, heading, name, row, rows, tabs } from "./parts.js";
import { call } from "./server.js";
import { plain } from "./words.js";

/** @typedef {import("./types.js").Link} Link */

/** @type {Record<string, [import("./parts.js").Tone, string] | undefined>} */
const STATES = { open: ["good", "Open"], reserve: ["warn", "Urgent only"], spent: ["bad", "Budget spent"], paused: ["warn", "Paused"] };
/** @type {[string, string][]} */
const TRAFFIC = [["peer", "One device, by its address"], ["interface", "A network interface"], ["subnet", "A range of addresses"], ["bucket", "This station's bucket"]];
/** @type {[string, string][]} */
const KINDS = [["", "Not said"], ["satellite", "Satellite"], ["cellular", "Cellular"], ["radio", "Radio"], ["wifi", "Wi-Fi"], ["ethernet", "Ethernet"]];
/** @type {[string, string][]} */
const CARRIES = [["all", "Everything"], ["normal", "All but bulk"], ["urgent", "Only what is urgent"]];

/** @param {string} current */
export function queueTabs(current) {
  return tabs("Queue", [["Waiting", "#/queue"], ["Links", "#/links"], ["Jobs", "#/jobs"]], current);
}

/**
 * In the decimal units that a bill uses.
 * @param {number} bytes
 */
function billed(bytes) {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), 4);
  return `${Number((bytes / 1000 ** power).toPrecision(3))}\u00a0${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** @param {import("./types.js").Status} status */
export function linksView({ links, unreachable }) {
  const resting = unreachable.filter((peer) => peer.cause === "link_limits");
  return [
    heading("Links", "Describe a link that is slow or costs money, and Packmule keeps to its rate and its budget.",
      button("Add a link", () => edit(links), { icon: "plus", look: "primary" })),
    queueTabs("Links"),
    card("", links.length > 0 ? rows(links.map((link) => line(link, links)), true) : empty("link", "No link has limits", "Every network is used as fast as it goes.")),
    resting.length > 0 && card("Not connected now", rows(resting.map((peer) => row({ icon: "device", title: name(peer.name ?? peer.address), detail: forPage(peer.message) })))),
  ];
}

/**
 * @param {Link} link
 * @param {Link[]} all
 */
function line(link, all) {
  const { name: about, settings, paused, sent, received, budget_left } = link;
  const [tone, label] = STATES[link.state] ?? ["quiet", link.state];
  const carries = settings.carry !== "all" && CARRIES.find(([carry]) => carry === settings.carry)?.[1].toLowerCase();
  const limits = [settings.peer ?? settings.interface ?? settings.subnet ?? "the bucket", settings.kind, settings.rate, carries];
  const remove = () => form(`Remove ${plain(about)}?`, h("p", "", "Its traffic goes on with no limit on the rate or the bill. To stop the traffic, pause the link instead."), "Remove", () => call("remove_link", { name: about }), "danger");
  return row({
    key: about,
    icon: "link",
    title: name(about),
    detail: [
      plain(limits.filter(Boolean).join(" · ")),
      h("p", "", `Sent ${billed(sent)}, received ${billed(received)}`, budget_left !== null && ` · ${billed(budget_left)} left of ${settings.budget}`),
      link.in_config && h("p", "", "It is described in this device's settings file, and can be changed only there."),
    ],
    end: [
      badge(tone, label),
      button(paused ? "Resume" : "Pause", () => attempt(() => call("pause_link", { name: about, paused: !paused })), { look: "plain", about }),
      !link.in_config && button("Change", () => edit(all, link), { look: "plain", about }),
      !link.in_config && button("Remove", remove, { look: "plain", about }),
    ],
  });
}

/**
 * @param {Link[]} all
 * @param {Link} [link]
 */
function edit(all, link) {
  const { peer, interface: card, subnet, bucket, kind, rate, budget, carry } = link?.settings ?? {};
  const input = (/** @type {string} */ key, /** @type {string | null | undefined} */ value, more = {}) => h("input", { name: key, value, autocapitalize: "none", ...more });
  const fields = [
    !link && field("Name", input("name", "", { required: true, placeholder: "satellite" })),
    field("It is the traffic with", select("traffic", TRAFFIC, bucket ? "bucket" : subnet ? "subnet" : card ? "interface" : "peer")),
    field("Address, interface or range", input("where", peer ?? card ?? subnet), "Such as 10.8.0.2, wwan0 or 10.8.0.0/16. A bucket needs none."),
    h("div", "pair", field("Budget", input("budget", budget, { placeholder: "20MB/day" })), field("Top rate", input("rate", rate, { placeholder: "64kbit" }))),
    h("div", "pair", field("Kind", select("kind", KINDS, kind ?? "")), field("Carries", select("carry", CARRIES, carry))),
  ];
  form(link ? `Change ${plain(link.name)}` : "Add a link", fields, "Save", async (data) => {
    const text = (/** @type {string} */ key) => String(data.get(key) ?? "").trim() || null;
    const traffic = String(data.get("traffic"));
    if (all.some((other) => other.name === text("name"))) throw new Error("A link has that name already.");
    if (traffic !== "bucket" && !text("where")) throw new Error("Give its address, interface or range.");
    const settings = { [traffic]: traffic === "bucket" || text("where"), kind: text("kind"), rate: text("rate"), budget: text("budget"), carry: text("carry") };
    await call("set_link", { name: link?.name ?? text("name"), settings });
  });
}
