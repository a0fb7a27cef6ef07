// Is my data safe, and if not, what should I do?

import { forPage } from "./advice.js";
import { knownConflicts, openConflict } from "./conflicts.js";
import { joinAgain, unlockView } from "./device.js";
import { copyable } from "./dialogs.js";
import { h } from "./dom.js";
import { icon } from "./icons.js";
import { STATES, bar, button, card, empty, facts, name, row, rows } from "./parts.js";
import { address, call } from "./server.js";
import { contact, count, folderLink, list, nameOf, parentOf, plain, size, span, usesFiles } from "./words.js";

/** @typedef {import("./types.js").Status} Status */
/** @typedef {import("./types.js").State} State */
/** @typedef {{tone: import("./parts.js").Tone, icon: import("./icons.js").Icon, brief: string, title: string, why: string}} Verdict */

export const LOW_BATTERY_S = 1800;
const LOW_ROOM = 100 * 2 ** 20;
const MAX_PEERS = 6;

/**
 * @param {Status | null} status
 * @returns {Verdict}
 */
export function verdict(status) {
  if (!status) return { tone: "bad", icon: "warning", brief: "No contact", title: "", why: "" };
  const { safe, at_risk, local_only } = status.files;
  const [all, unsafe] = [safe + at_risk + local_only, at_risk + local_only];
  if (status.retired) {
    const why = "It stores and sends nothing, and what it shows may be out of date. Ask an admin for a new invitation.";
    return { tone: "bad", icon: "warning", brief: "Out of the team", title: "This device was taken out of the team", why };
  }
  if (status.locked) {
    const why = "It holds and carries for the team, but opens no file and backs nothing up.";
    return { tone: "warn", icon: "warning", brief: "Locked", title: "This device is locked", why };
  }
  if (status.cloned.length > 0) {
    const title = `Two copies of ${list(status.cloned.map((device) => device.name))} are running`;
    const why = "Its home folder was copied, so what is shown here may be wrong. On one of the two computers, wait until its files are safe. Then set it up as a new device, with your recovery phrase.";
    return { tone: "warn", icon: "warning", brief: "A device runs twice", title, why };
  }
  if (!status.joined) {
    const why = "Bring it near another device of the team, on the same network. It joins at the first contact.";
    return { tone: "warn", icon: "clock", brief: "Not joined yet", title: "This device has not met its team yet", why };
  }
  if (unsafe === 0 && status.watches.some((watch) => watch.state === "paused")) {
    const why = "All that is stored is safe, but changes in that folder are not being stored.";
    return { tone: "warn", icon: "watch", brief: "A watch is paused", title: "A watched folder is not being backed up", why };
  }
  if (all === 0) {
    const why = "Upload some files, or have a folder watched. They are safe once other devices have their parts.";
    return { tone: "quiet", icon: "shield", brief: "No files yet", title: "Nothing is stored yet", why };
  }
  if (unsafe === 0) {
    const title = all === 1 ? "The one file is safe" : `All ${count(all, "file")} are safe`;
    const away = status.out_of_reach > 0 ? ` But ${count(status.out_of_reach, "file")} cannot be read here now, because other devices are out of reach.` : "";
    return { tone: "good", icon: "safe", brief: "All safe", title, why: `Any one device can be lost without losing a file.${away}` };
  }
  return {
    ...STATES[local_only > 0 ? "local_only" : "at_risk"],
    brief: `${unsafe.toLocaleString()} not safe yet`,
    title: all === 1 ? "The one file is not safe yet" : `${unsafe.toLocaleString()} of the team's ${count(all, "file")} ${unsafe === 1 ? "is" : "are"} not safe yet`,
    why: reason(status),
  };
}

/**
 * The devices out of reach that have yet to sign for fragments.
 * @param {Status} status
 */
function awaitedAway(status) {
  return status.waiting.filter(({ device }) => status.peers.some((peer) => peer.device === device && !peer.in_reach));
}

/** @param {import("./types.js").Named[]} devices */
function some(devices) {
  return devices.length > 3 ? count(devices.length, "device") : list(devices.map((device) => device.name));
}

/** @param {Status} status */
function reason(status) {
  if (status.peers.length === 0) return "This is the team's only device. If it is lost, so are the files.";
  const away = awaitedAway(status);
  if (away.length > 0) return `Waiting to reach ${some(away)}. Packmule goes on by itself at the next contact.`;
  if (!status.peers.some((peer) => peer.in_reach)) return "No other device is in reach. Packmule goes on by itself at the next contact.";
  if (status.waiting.length > 0) return "Fragments are on their way to devices in reach. Leave this device on.";
  return "No fragment is on its way. If that lasts, the team needs another device with room, or one that is away must return.";
}

/** @param {Status} status */
export async function overviewView(status) {
  const steps = advice(status, await call("devices"));
  return [hero(status), status.locked && unlockView(), steps.length > 0 && card("What to do next", rows(steps, true)), h("div", { class: "pair", "data-key": "pair" }, peers(status), disk(status)), programs()];
}

/** @param {Status} status */
function hero(status) {
  const { tone, icon: symbol, title, why } = verdict(status);
  const states = /** @type {State[]} */ (Object.keys(STATES));
  const legend = states.map((state) => h("li", status.files[state] ? STATES[state].tone : "quiet",
    h("span", "figure", status.files[state].toLocaleString()),
    h("span", "title", icon(STATES[state].icon), STATES[state].label),
    h("span", "muted", STATES[state].means)));
  const start = h("div", "actions", h("a", { class: "button primary", href: "#/files" }, "Add files"), h("a", { class: "button", href: "#/watches" }, "Watch a folder"));
  return h("section", "card hero",
    h("div", "answer", h("span", `mark ${tone}`, icon(symbol)), h("div", "grow", h("h1", "", title), h("p", "muted", why))),
    states.some((state) => status.files[state] > 0)
      ? [bar(states.map((state) => [STATES[state].tone, status.files[state]])), h("ul", { class: "legend", "aria-label": "All files of the team" }, legend)]
      : tone === "quiet" && usesFiles(status.role) && status.role !== "guest" && start);
}

/**
 * @param {Status} status
 * @param {import("./types.js").Device[]} devices
 */
function advice(status, devices) {
  /** @type {HTMLElement[]} */
  const steps = [];
  /** @type {(icon: import("./icons.js").Icon, title: string, detail: string, link?: [string, string | (() => void)]) => void} */
  const step = (symbol, title, detail, link) => {
    const end = link && (typeof link[1] === "string" ? h("a", { class: "button", href: link[1] }, link[0]) : button(link[0], link[1]));
    steps.push(row({ key: title, icon: symbol, tone: "warn", title, detail, end }));
  };
  /** @type {[string, () => void] | undefined} */
  const rejoin = status.locked || status.joined && !status.retired ? undefined : ["Use a new invitation", joinAgain];
  if (status.retired) {
    const isRetired = /it was retired\)/.test(status.membership.out ?? "");
    step("team", "Come back into the team", forPage(status.membership.out ?? ""), isRetired ? undefined : rejoin);
    return steps;
  }
  for (const warning of status.membership.warnings) {
    const [title, ...rest] = forPage(warning).split(". ");
    step("team", plain(title), plain(rest.join(". ")), ["Team", "#/team"]);
  }
  if (status.refusal) step("lock", "Another device turned this one away", forPage(status.refusal), rejoin);
  // A peer that does not answer is usually just away, and a metered link hangs up when it is idle.
  for (const peer of status.unreachable.filter((it) => !["no_answer", "link_limits"].includes(it.cause) && it.message !== status.refusal)) {
    step("warning", `No contact with ${peer.name ? `${peer.name} at ` : ""}${peer.address}`, forPage(peer.message));
  }
  for (const link of status.links) {
    if (link.state === "spent") step("link", `The link ${plain(link.name)} has spent its budget`, "Nothing crosses it until some of the budget comes back, or you raise it.", ["Links", "#/links"]);
    if (link.state === "paused") step("link", `The link ${plain(link.name)} is paused`, "Nothing crosses it until you resume it.", ["Links", "#/links"]);
  }
  if (status.role === "admin" && status.peers.length === 0) step("team", "Invite a second device", "Nothing can be safe on one device alone.", ["Invite", "#/team"]);
  const away = awaitedAway(status);
  if (away.length > 0) {
    const bytes = away.reduce((sum, device) => sum + device.bytes, 0);
    step("queue", `Bring ${some(away)} into reach`, `${size(bytes)} of fragments wait. Any device that travels between you can carry them too.`, ["Queue", "#/queue"]);
  }
  for (const { name: low, battery_s, me, device } of devices) {
    const near = me || status.peers.some((peer) => peer.device === device && peer.in_reach);
    if (near && battery_s !== null && battery_s < LOW_BATTERY_S) step("battery", `Charge ${plain(low)}`, `Its battery lasts another ${span(battery_s)}.`);
  }
  if (status.space.room < LOW_ROOM) step("device", "Make room on this device", `It can take only ${size(status.space.room)} more.`, usesFiles(status.role) ? ["Space", "#/space/"] : undefined);
  for (const watch of status.watches) {
    if (watch.state === "paused") step("watch", `The watch of ${plain(nameOf(watch.dir))} is paused`, forPage(watch.reason ?? ""), ["Watches", "#/watches"]);
  }
  if (status.parcels.expired > 0) step("send", `${count(status.parcels.expired, "parcel")} did not arrive`, "What you sent is still stored, and can be sent again.", ["Inbox", "#/inbox"]);
  const conflicts = knownConflicts(status);
  if (conflicts.length > 0) {
    const [first, ...more] = conflicts;
    const others = more.length > 0 ? ` There ${more.length === 1 ? "is" : "are"} ${more.length >= 99 ? "at least " : ""}${count(more.length, "more conflict")}.` : "";
    step("file", `Choose a version of ${plain(nameOf(first))}`, `It was written in two places at once, and both are kept.${others}`, ["Compare", () => openConflict(first)]);
  }
  if (status.kept.length > 0) {
    const [{ path, by }, ...more] = status.kept;
    const others = more.length > 0 ? ` The same goes for ${count(more.length, "more item")}.` : "";
    step("file", `${plain(nameOf(path))} was not deleted`, `You deleted it, but ${plain(by)} changed or moved it meanwhile.${others}`, ["Open", folderLink(parentOf(path))]);
  }
  if (status.shelved > 0) step("lock", `Look at ${count(status.shelved, "shelved write")}`, "You lost access while writing. What you wrote is kept for you alone.", ["Open", folderLink("/shelved")]);
  return steps;
}

/** @param {Status} status */
function peers(status) {
  const sorted = status.peers.toSorted((a, b) => Number(b.in_reach) - Number(a.in_reach) || a.name.localeCompare(b.name));
  const near = sorted.filter((peer) => peer.in_reach).length;
  if (sorted.length === 0) return card("Other devices", empty("team", "None yet", "They show here once they have joined."));
  return card("Other devices",
    h("ul", "peers", sorted.slice(0, MAX_PEERS).map((peer) =>
      h("li", "", h("span", `dot ${peer.in_reach ? "good" : "away"}`), h("span", "grow title", name(peer.name)), h("span", "muted", contact(peer))))),
    h("a", { href: "#/team" }, `${near} of ${sorted.length} in reach`));
}

/** @param {Status} status */
function disk({ space }) {
  const [stored, moving] = [space.held + space.kept, space.custody + space.carried];
  return card("This device",
    facts([
      ["Holds for the team", size(stored)],
      ["Has yet to hand over", size(moving)],
      ["Spare copies", size(space.cached)],
      ["Room left", size(space.room)],
    ]));
}

function programs() {
  return card("Use the files from other programs",
    h("p", "muted", "Connect a file manager or a mapping program to this WebDAV address, with the user and password of this page."),
    copyable(address("/dav/"), "the WebDAV address"));
}
