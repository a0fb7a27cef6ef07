// Who may see what: saying it, changing it, and sharing.

import { choice, form, select, toast } from "./dialogs.js";
import { h } from "./dom.js";
import { name } from "./parts.js";
import { call } from "./server.js";
import { count, list, nameOf, plain, usesFiles } from "./words.js";

/** @typedef {import("./types.js").Access} Access */
/** @typedef {import("./types.js").Status} Status */

/** @type {[string, string][]} */
const RIGHTS = [["", "No access"], ["r", "Can read"], ["rw", "Can read and write"]];

/**
 * The right of `WORLD` and of each named user.
 * @param {Access} access
 */
function grantsOf({ acl }) {
  const pairs = acl.split(",").filter((part) => part !== "OWNER").map((part) => part.split(":"));
  return new Map(pairs.map(([who, right]) => [who, right]));
}

/**
 * @param {Access} access
 * @param {Status} status
 */
export function describeAccess(access, status) {
  const opened = access.opened_within.map(nameOf);
  return describeRights(access, status) + (opened.length > 0 ? ` (more people have access to ${list(opened)} inside)` : "");
}

/**
 * What new readers can open besides the present content, or nothing.
 * @param {import("./types.js").History} history
 */
export function describeHistory({ versions, deleted }) {
  const parts = [...versions > 0 ? [count(versions, "earlier version")] : [], ...deleted > 0 ? [count(deleted, "deleted item")] : []];
  return parts.length > 0 ? `Its new readers can also open ${list(parts)}.` : "";
}

/**
 * @param {Access} access
 * @param {Status} status
 */
function describeRights(access, status) {
  const grants = grantsOf(access);
  // Beside this, a name matters only if it is a guest's.
  const named = [...grants.keys()].filter((who) => who !== "WORLD").map((who) => who === status.name ? "you" : who);
  if (grants.get("WORLD") === "rw") return `Everyone in the team can read and write${named.length > 0 ? `; it is also shared with ${list(named)}` : ""}`;
  const known = (/** @type {string} */ who) => who === "WORLD" ? "everyone in the team" : who === status.name ? "you" : who;
  const having = (/** @type {string} */ right) => [...grants].filter(([who, its]) => its === right && who !== access.owner_name).map(([who]) => known(who));
  const [writers, readers] = [[...access.owner_name ? [known(access.owner_name)] : [], ...having("rw")], having("r")];
  if (writers.length + readers.length === 1 && writers[0] === "you") return "Only you have access";
  const clauses = [writers.length > 0 && `${list(writers)} can read and write`, readers.length > 0 && `${list(readers)} can read`];
  return clauses.filter(Boolean).join("; ").replace(/^(you|everyone)\b/, (word) => word[0].toUpperCase() + word.slice(1));
}

/** The other users who can be given files. */
async function others() {
  const members = await call("members");
  const all = members.filter(({ me, removed, role }) => !me && !removed && usesFiles(role));
  return all.sort((a, b) => a.name.localeCompare(b.name));
}

/** Fields for choosing users, to be read with `recipientsOf`. */
export async function recipientFields() {
  const members = await others();
  const boxes = members.map((member) => choice({ type: "checkbox", name: "to", value: member.guid }, [name(member.name), member.role === "guest" && " (guest)"]));
  const guid = h("input", { name: "to", pattern: "\\s*[0-9a-fA-F]{40}\\s*", title: "A GUID is 40 letters and digits.", "aria-label": "GUID", placeholder: "Their GUID, from their Team page" });
  return h("fieldset", "", h("legend", "title", "To"),
    boxes.length > 0 ? boxes : h("p", "muted", "This device knows of no other member. Invite one under Team."),
    h("details", "", h("summary", "", "Someone who is not listed"), guid));
}

/** @param {FormData} data */
export function recipientsOf(data) {
  const to = data.getAll("to").map((value) => String(value).trim()).filter(Boolean);
  if (to.length === 0) throw new Error("Choose at least one person.");
  return to;
}

/**
 * A share only adds rights. This takes the right to write from `users`, and names those who keep it
 * because the whole team has it.
 * @param {Access} access
 * @param {string[]} users GUIDs
 */
async function withdrawWrite(access, users) {
  const [grants, members] = [grantsOf(access), (await others()).filter((member) => users.includes(member.guid))];
  const writers = members.filter((member) => grants.get(member.name) === "rw");
  for (const { name: who } of writers) grants.set(who, "r");
  if (writers.length > 0) await call("setfacl", { path: access.path, acl: [...grants].map((grant) => grant.join(":")).join(",") });
  return members.filter((member) => grants.get("WORLD") === "rw" && member.role !== "guest").map((member) => member.name);
}

/** @param {string} path */
export async function share(path) {
  const fields = [
    h("p", "muted", "They get access, and the data and its later versions travel to their devices. They can also open its earlier versions, and anything deleted in it."),
    await recipientFields(),
    choice({ type: "checkbox", name: "write" }, "They may also change it"),
  ];
  form(`Share ${plain(nameOf(path))}`, fields, "Share", async (data) => {
    const shared = await call("share", { path, to: recipientsOf(data), write: data.has("write") });
    const writers = data.has("write") ? [] : await withdrawWrite(shared, shared.to);
    if (writers.length > 0) toast(`${list(writers)} can still change it, as everyone in the team can. Change its access to stop that.`, { problem: true });
    toast(`Shared. The Inbox shows when it has arrived. ${describeHistory(shared.history)}`.trim());
  });
}

/**
 * @param {Access} access
 * @param {Status} status
 */
export async function editAccess(access, status) {
  const [grants, members] = [grantsOf(access), await others()];
  const users = new Set(["WORLD", ...members.map((member) => member.name), ...grants.keys()]);
  users.delete(status.name ?? "");
  const lines = [...users].map((who) => h("label", "top", h("span", "grow", who === "WORLD" ? "Everyone in the team" : name(who)), select(who, RIGHTS, grants.get(who))));
  const own = h("fieldset", { disabled: access.inherited }, h("legend", "unseen", "Rights"), lines);
  const onchange = () => (own.disabled = !own.disabled);
  const fields = [
    choice({ type: "checkbox", checked: access.inherited, onchange }, "The same as the folder it is in"),
    own,
    h("p", "muted", "Someone who loses access cannot read later versions, but keeps what they have already fetched."),
  ];
  form(`Access to ${plain(nameOf(access.path))}`, fields, "Save", (data) => {
    const given = [...users].filter((who) => data.get(who)).map((who) => `${who}:${data.get(who)}`);
    return call("setfacl", { path: access.path, acl: own.disabled ? "INHERIT" : given.join(",") || "OWNER" });
  });
}
