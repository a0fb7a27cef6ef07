// The devices by edge, the users, and invitations.

import { attempt, choice, copyButton, field, form, open, select } from "./dialogs.js";
import { h, svg } from "./dom.js";
import { LOW_BATTERY_S } from "./overview.js";
import { badge, button, card, facts, heading, name, row, rows } from "./parts.js";
import { call } from "./server.js";
import { contact, count, size, span, time } from "./words.js";

/** @typedef {import("./types.js").Status} Status */
/** @typedef {import("./types.js").Device} Device */

const ROLES = {
  member: "Reads and writes files, and holds fragments.",
  admin: "A member who can also invite and remove people.",
  keeper: "Holds fragments and reads nothing, like a base station.",
  carrier: "Only carries sealed bundles between camps.",
};

/** @param {Status} status */
export async function teamView(status) {
  const [devices, members, invitations] = await Promise.all([call("devices"), call("members"), call("invitations")]);
  const admin = status.role === "admin" && !status.retired;
  const [own, ...others] = edges(devices.filter((device) => !device.retired || device.me), status);
  const edge = (/** @type {string} */ title, /** @type {Device[]} */ group) =>
    h("section", { "data-key": title }, h("h2", "", title), h("ul", "tiles", group.map((device) => tile(device, status))));
  const [groups, loners] = [others.filter((group) => group.length > 1), others.filter((group) => group.length === 1).flat()];
  const people = members.filter((member) => !member.removed).sort((a, b) => a.name.localeCompare(b.name)).map((member) => row({
    key: member.guid,
    icon: "team",
    title: [name(member.name), member.me && " (you)"],
    detail: member.me ? ["Your GUID is ", h("code", "", member.guid)] : count(member.devices.length, "device"),
    end: [
      member.unconfirmed ? badge("warn", "unconfirmed") : badge("quiet", member.role),
      member.unconfirmed && admin && button("Confirm", () => attempt(() => call("confirm", { user: member.guid })), { about: member.name }),
    ],
  }));
  const invited = invitations.map(({ id, role, uses_left, expires_ms, by_name }) => row({
    key: id,
    icon: "plus",
    title: `${uses_left} more can join as ${role}`,
    detail: ["Made by ", name(by_name), expires_ms ? `, until ${time(expires_ms)}` : ""],
    end: button("Revoke", () => attempt(() => call("revoke", { id })), { about: id }),
  }));
  return [
    heading("Team", `An edge is a group of devices that can reach each other.${admin ? "" : " Only an admin can invite people."}`,
      admin && button("Invite", invite, { icon: "plus", look: "primary" })),
    edge("This edge: in reach now", own),
    ...groups.map((group, nth) => edge(`Another edge${groups.length > 1 ? ` (${nth + 1})` : ""}, as last heard`, group)),
    loners.length > 0 && edge("Out of reach", loners),
    people.length > 0 && card("People", rows(people)),
    admin && invited.length > 0 && card("Open invitations", rows(invited)),
  ];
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
  return h("li", { class: "card tile", "data-key": device.device },
    h("div", "top", h("h3", "grow", name(device.name)), h("span", "muted", name(device.user_name), ` · ${device.role}`)),
    h("p", "", h("span", `dot ${!peer || peer.in_reach ? "good" : "away"}`), peer ? contact(peer) : "This device"),
    facts([[peer && !peer.in_reach ? "Battery then" : "Battery", battery], ["Holds", held === null ? "Unknown" : size(held)], ["Room", free === null ? "Unknown" : size(free)]]),
    awaited && badge("warn", `${size(awaited.bytes)} waiting for it`, "clock"));
}

function invite() {
  const roles = Object.entries(ROLES).map(([role, means], nth) =>
    choice({ type: "radio", name: "role", value: role, checked: nth === 0 }, role[0].toUpperCase() + role.slice(1), means));
  const fields = [
    h("fieldset", "", h("legend", "title", "Role"), roles),
    h("div", "pair",
      field("How many people", h("input", { type: "number", name: "uses", min: 1, max: 1000, value: 1, required: true })),
      field("Works for", select("days", [["1", "A day"], ["7", "A week"], ["30", "30 days"], ["365", "A year"]], "30"))),
  ];
  form("Invite to the team", fields, "Make an invitation", async (data) => {
    present(await call("invite", { role: data.get("role"), uses: Number(data.get("uses")), expires_s: Number(data.get("days")) * 86_400 }));
  });
}

/** @param {import("./types.js").Invitation} invitation */
function present({ token, uses, expires_ms, width, dots }) {
  const path = [...dots].map((dot, nth) => dot === "1" ? `M${nth % width} ${Math.floor(nth / width)}h1v1h-1z` : "").join("");
  const command = `packmule join ${token}`;
  /** @type {HTMLDialogElement} */
  const dialog = open("Invitation", "box", h("div", "inside",
    h("h2", "", "Invitation"),
    svg("svg", { class: "qr", viewBox: `-4 -4 ${width + 8} ${width + 8}`, role: "img", "aria-label": "The token as a QR code" }, svg("path", { d: path })),
    h("p", "", "Scan the token, or copy this command, and run it on the new device."),
    h("div", "copyable", h("code", "grow", command), copyButton(command)),
    h("p", "muted", `It lets ${uses === 1 ? "one person" : `${uses} people`} join${expires_ms ? ` until ${time(expires_ms)}` : ""}. Whoever sees it can use it, so show it to nobody else.`),
    h("div", "actions", button("Done", () => dialog.close(), { look: "primary" }))));
}
