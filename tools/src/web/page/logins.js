// Logins: one folder, through this device, for someone who has only a browser.

import { attempt, choice, copyable, field, form, open, select, toast } from "./dialogs.js";
import { h } from "./dom.js";
import { chooseFolder } from "./moving.js";
import { badge, button, card, empty, facts, heading, name, note, qrCode, row, rows, tabs } from "./parts.js";
import { call } from "./server.js";
import { folderLink, placesOf, plain, time, usesFiles } from "./words.js";

/** @typedef {import("./types.js").Login} Login */
/** @typedef {import("./types.js").Status} Status */

/**
 * @param {Status} status
 * @param {string} current
 */
export function teamTabs(status, current) {
  return usesFiles(status.role) && tabs("Team", [["People and devices", "#/team"], ["Logins", "#/logins"]], current);
}

function onlyHere() {
  return note("warn", "warning", "Only this computer can open the page", "A login works on a phone once whoever set this device up has opened the page to the network.");
}

/** @param {Status} status */
export async function loginsView(status) {
  const { all, open_to_others } = await call("logins");
  const add = () => chooseFolder("Which folder do they get?", "Use this folder", placesOf(status)[0].top, status, async (path, writable) => addLogin(path, writable), false);
  const lines = all.map((login) => row({
    key: login.name,
    icon: "team",
    title: name(login.name),
    detail: [login.write ? "Reads and writes " : "Reads ", h("a", { href: folderLink(login.path) }, name(login.path)), login.expires_ms ? ` · until ${time(login.expires_ms)}` : ""],
    end: [
      login.expired ? badge("quiet", "Expired") : button("Show link", () => attempt(() => present(login, open_to_others)), { look: "plain", about: `of ${login.name}` }),
      button("Remove", () => remove(login), { look: "plain", about: login.name }),
    ],
  }));
  return [
    heading("Logins", "A login gives one person one folder through this device. They need only a browser, and see nothing else.",
      usesFiles(status.role) && button("Add a login", add, { icon: "plus", look: "primary" })),
    teamTabs(status, "Logins"),
    !open_to_others && onlyHere(),
    card("", lines.length > 0 ? rows(lines, true) : empty("team", "Nobody has a login", "Add one for a colleague with a phone, or for a visitor.")),
  ];
}

/**
 * @param {string} path
 * @param {boolean} writable whether the user may write there
 */
export function addLogin(path, writable) {
  const fields = [
    h("p", "muted", "They get ", name(path), " with its earlier versions. What is more private than this folder stays hidden."),
    field("Their name", h("input", { name: "name", required: true, maxlength: 64, autocapitalize: "none" }), "What they write is recorded under it."),
    writable && choice({ type: "checkbox", name: "write" }, "They may also add, change and delete"),
    field("Works for", select("days", [["1", "A day"], ["7", "A week"], ["30", "30 days"], ["365", "A year"], ["", "Until it is removed"]], "30")),
  ];
  form("Add a login", fields, "Make the login", async (data) => {
    const who = String(data.get("name")).trim().replace(/\s+/g, "-");
    const { all, open_to_others } = await call("add_login", { name: who, path, write: data.has("write"), expires_s: Number(data.get("days")) * 86_400 || null });
    await present(all[0], open_to_others);
  });
}

/**
 * @param {Login} login
 * @param {boolean} isOpen whether other machines can reach the page
 */
async function present(login, isOpen) {
  const [title, code] = [`Login for ${plain(login.name)}`, isOpen && await call("qr", { text: login.link })];
  /** @type {HTMLDialogElement} */
  const dialog = open(title, "box", h("div", "inside",
    h("h2", "", title),
    code ? qrCode(code, "The link as a QR code") : onlyHere(),
    h("p", "", "This link signs them in. Whoever has it gets the folder, so show it to nobody else."),
    copyable(login.link, "the link"),
    facts([["Name", name(login.name)], ["Password", h("code", "", login.password)], ["WebDAV", h("code", "", login.webdav_url)]]),
    h("div", "actions", button("Done", () => dialog.close(), { look: "primary" }))));
}

/** @param {Login} login */
function remove(login) {
  form(`Remove ${plain(login.name)}?`, h("p", "", "Their link and password stop working at once. What they wrote stays."), "Remove", async () => {
    await call("remove_login", { name: login.name });
    toast(`Removed the login of ${plain(login.name)}.`);
  }, "danger");
}
