// Inviting people who run Packmule on a device of their own.

import { attempt, choice, copyable, field, form, open, select } from "./dialogs.js";
import { h } from "./dom.js";
import { button, card, name, qrCode, row, rows } from "./parts.js";
import { call } from "./server.js";
import { plain, time } from "./words.js";

const ROLES = {
  member: "Reads and writes files, and holds fragments.",
  admin: "A member who can also invite and remove people.",
  guest: "From outside the team. Sees only what is shared with or sent to them.",
  keeper: "Holds fragments and reads nothing, like a base station.",
  carrier: "Only carries sealed bundles between camps.",
};

/**
 * @param {string} chosen
 * @param {boolean} offersGuest
 */
export function roleField(chosen, offersGuest) {
  const roles = Object.entries(ROLES).filter(([role]) => role !== "guest" || offersGuest);
  return h("fieldset", "", h("legend", "title", "Role"), roles.map(([role, means]) =>
    choice({ type: "radio", name: "role", value: role, checked: role === chosen }, role[0].toUpperCase() + role.slice(1), means)));
}

/** @param {import("./types.js").Status} status */
export async function invitationsCard(status) {
  const invited = (await call("invitations")).map(({ id, role, uses_left, expires_ms, by_name }) => row({
    key: id,
    icon: "plus",
    title: `${uses_left} more can join as ${role}`,
    detail: ["Made by ", name(by_name), expires_ms ? `, until ${time(expires_ms)}` : ""],
    end: (status.format?.level ?? 1) > 1 && button("Revoke", () => attempt(() => call("revoke", { id })), { about: id }),
  }));
  return invited.length > 0 && card("Open invitations", rows(invited, true));
}

/** @param {import("./types.js").Status} status */
export function invite(status) {
  const who = h("input", { pattern: "[\\p{L}\\p{N}_\\-]*", title: "Letters, digits, - and _, with no spaces.", maxlength: 32, autocapitalize: "none" });
  const fields = [
    field("Their name", who, "You can leave it empty. For someone who has only a browser, make a login instead."),
    roleField("member", (status.format?.level ?? 1) > 1),
    h("div", "pair",
      field("How many people", h("input", { type: "number", name: "uses", min: 1, max: 1000, value: 1, required: true })),
      field("Works for", select("days", [["1", "A day"], ["7", "A week"], ["30", "30 days"], ["365", "A year"]], "30"))),
  ];
  form("Invite to the team", fields, "Make an invitation", async (data) => {
    present(await call("invite", { role: data.get("role"), uses: Number(data.get("uses")), expires_s: Number(data.get("days")) * 86_400 }), who.value);
  });
}

/**
 * @param {import("./types.js").Invitation} invitation
 * @param {string} who
 */
function present(invitation, who) {
  const { token, uses, expires_ms } = invitation;
  const title = who && uses === 1 ? `Invitation for ${plain(who)}` : "Invitation";
  /** @type {HTMLDialogElement} */
  const dialog = open(title, "box", h("div", "inside",
    h("h2", "", title),
    qrCode(invitation, "The token as a QR code"),
    h("p", "", "They choose “Join a team” on the setup page of their own device, and paste this:"),
    copyable(token, "the token"),
    h("p", "", "Or they run these two commands there, and leave the second running:"),
    h("div", "fields tight",
      copyable(`packmule join --name ${who && uses === 1 ? who : "THEIR-NAME"} ${token}`, "the first command"),
      copyable("packmule run", "the second command")),
    h("p", "muted", `It lets ${uses === 1 ? "one person" : `${uses} people`} join${expires_ms ? ` until ${time(expires_ms)}` : ""}. Whoever sees it can use it, so show it to nobody else.`),
    h("div", "actions", button("Done", () => dialog.close(), { look: "primary" }))));
}
