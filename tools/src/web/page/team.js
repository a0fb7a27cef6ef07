// The devices by edge, and the users.

import { passphraseCard } from "./device.js";
import { attempt, form, toast } from "./dialogs.js";
import { h } from "./dom.js";
import { invitationsCard, invite, roleField } from "./invitations.js";
import { teamTabs } from "./logins.js";
import { LOW_BATTERY_S } from "./overview.js";
import { badge, button, card, facts, heading, name, row, rows } from "./parts.js";
import { call } from "./server.js";
import { secretText } from "./setup.js";
import { contact, count, plain, size, span } from "./words.js";

/** @typedef {import("./types.js").Status} Status */
/** @typedef {import("./types.js").Device} Device */
/** @typedef {import("./types.js").Member} Member */

/** @param {Status} status */
export async function teamView(status) {
  const admin = status.role === "admin" && !status.retired;
  const [devices, members, invitations, passphrase] = await Promise.all([call("devices"), call("members"), admin && invitationsCard(status), passphraseCard()]);
  const [own, ...others] = edges(devices.filter((device) => !device.retired || device.me), status);
  const edge = (/** @type {string} */ title, /** @type {Device[]} */ group) =>
    h("section", { "data-key": title }, h("h2", "", title), h("ul", "tiles", group.map((device) => tile(device, status))));
  const [groups, loners] = [others.filter((group) => group.length > 1), others.filter((group) => group.length === 1).flat()];
  const present = members.filter((member) => !member.removed).sort((a, b) => a.name.localeCompare(b.name));
  const exposed = devices.filter((device) => device.retired && device.holds_current_key && device.guid === status.guid && !status.retired);
  return [
    heading("Team", `An edge is a group of devices that can reach each other.${admin ? "" : " Only an admin can invite people."}`,
      admin && button("Invite", () => invite(status), { icon: "plus", look: "primary" })),
    teamTabs(status, "People and devices"),
    edge("This edge: in reach now", own),
    ...groups.map((group, nth) => edge(`Another edge${groups.length > 1 ? ` (${nth + 1})` : ""}, as last heard`, group)),
    loners.length > 0 && edge("Out of reach", loners),
    exposed.length > 0 && edge("Retired, and may still have your key", exposed),
    present.length > 0 && card("People", rows(present.map((member) => person(member, present, status)), true)),
    invitations,
    passphrase,
  ];
}

/**
 * @param {Member} member
 * @param {Member[]} all
 * @param {Status} status
 */
function person(member, all, status) {
  const [admin, about] = [status.role === "admin" && !status.retired, member.name];
  const isLastAdmin = member.role === "admin" && all.filter((other) => other.role === "admin").length === 1;
  const hasOtherRoles = (status.format?.level ?? 1) > 1 && !isLastAdmin && !member.unconfirmed && member.role !== "guest" && (member.me || !member.founder || member.role !== "admin");
  return row({
    key: member.guid,
    icon: "team",
    title: [name(member.name), member.me && " (you)"],
    detail: member.me ? ["Your GUID is ", h("code", "", member.guid)] : count(member.devices.length, "device"),
    end: [
      member.unconfirmed ? badge("warn", "unconfirmed") : badge("quiet", member.role),
      admin && member.unconfirmed && button("Confirm", () => attempt(() => call("confirm", { user: member.guid })), { about }),
      admin && hasOtherRoles && button("Change role", () => changeRole(member), { look: "plain", about: `of ${about}` }),
      admin && !member.me && button("Remove", () => remove(member), { look: "plain", about }),
    ],
  });
}

/** @param {Member} member */
function changeRole(member) {
  form(`Role of ${plain(member.name)}`, roleField(member.role, false), "Save", (data) => call("set_role", { user: member.guid, role: data.get("role") }));
}

/** @param {Member} member */
function remove(member) {
  const what = h("p", "", "They and all their devices leave the team. They keep what they could read so far. Each device stops giving them new files once it has heard of this.");
  form(`Remove ${plain(member.name)}?`, what, "Remove", async () => {
    await call("remove_member", { user: member.guid });
    toast(`Removed ${plain(member.name)}.`);
  }, "danger");
}

/**
 * @param {Device} device
 * @param {Status} status
 */
function retire(device, status) {
  const [isOwn, phrase] = [device.guid === status.guid, secretText("Your recovery phrase")];
  const isOptional = status.role === "admin" && !device.retired;
  phrase.querySelector("textarea")?.toggleAttribute("required", !isOptional);
  const fields = [
    h("p", "", "Do this if the device is lost, stolen or no longer used. It leaves the team for good, and what it held is stored again on the others."),
    isOwn && phrase,
    h("p", "muted", !isOwn ? `It may still have the key of ${plain(device.user_name)}, until they retire it too, with their recovery phrase.`
      : `The phrase gives you a new key, which that device never had.${isOptional ? " As an admin you can leave it out, and keep the old key." : ""}`),
  ];
  form(`Retire ${plain(device.name)}?`, fields, "Retire", async (data) => {
    await call("retire", { device: device.device, phrase: String(data.get("phrase") ?? "").trim() || null });
    toast(`Retired ${plain(device.name)}.`);
  }, "danger");
}

/**
 * This device's edge, and then the rest, grouped by who last said that they were with each other.
 * @param {Device[]} devices
 * @param {Status} status
 */
function edges(devices, status) {
  const left = new Set(devices.sort((a, b) => Number(b.me) - Number(a.me) || a.name.localeCompare(b.name)));
  const take = (/** @type {(device: Device) => boolean} */ fits) => [...left].filter((device) => fits(device) && left.delete(device));
  const groups = [take(({ me, device }) => me || status.peers.some((peer) => peer.device === device && peer.in_reach))];
  for (const first of left) {
    const group = take((device) => device === first);
    for (const { device, neighbours } of group) group.push(...take((other) => neighbours.includes(other.device) && other.neighbours.includes(device)));
    groups.push(group);
  }
  return groups;
}

/**
 * @param {Device} device
 * @param {Status} status
 */
function tile(device, status) {
  const peer = status.peers.find((other) => other.device === device.device);
  const { battery_s, free, held } = device;
  const battery = battery_s === null ? device.mains ? "On mains" : "Unknown" : battery_s < LOW_BATTERY_S ? badge("bad", `${span(battery_s)} left`, "battery") : `${span(battery_s)} left`;
  const awaited = status.waiting.find((other) => other.device === device.device);
  const mayRetire = !device.me && !status.retired && (status.role === "admin" || device.guid === status.guid);
  return h("li", { class: "card tile", "data-key": device.device },
    h("div", "top wraps", h("h3", "", name(device.name)), h("span", "muted", name(device.user_name), ` · ${device.role}`)),
    h("div", "top",
      h("p", "grow", h("span", `dot ${device.me || peer?.in_reach ? "good" : "away"}`), peer ? contact(peer) : device.me ? "This device" : "Retired"),
      mayRetire && button("Retire", () => retire(device, status), { look: "plain", about: device.name })),
    facts([[peer && !peer.in_reach ? "Battery then" : "Battery", battery], ["Holds", held === null ? "Unknown" : size(held)], ["Room", free === null ? "Unknown" : size(free)]]),
    awaited && badge("warn", `${size(awaited.bytes)} waiting for it`, "clock"));
}
