// The sheet about one file or folder: how safe it is, who holds it, who may see it, its versions.

import { describeAccess, editAccess, share } from "./access.js";
import { openConflict } from "./conflicts.js";
import { attempt, sheet, toast } from "./dialogs.js";
import { h } from "./dom.js";
import { download, keepHere } from "./downloads.js";
import { holders } from "./holders.js";
import { addLogin } from "./logins.js";
import { move, purge, remove, rename, restore } from "./moving.js";
import { Pager, STATES, author, badge, button, note, rows } from "./parts.js";
import { preview } from "./pictures.js";
import { call, session } from "./server.js";
import { openTracking } from "./tracking.js";
import { count, folderLink, list, nameOf, plain, size, time } from "./words.js";

/** @typedef {import("./types.js").Status} Status */
/** @typedef {import("./types.js").Stat} Stat */
/** @typedef {import("./types.js").Details} Details */
/** @typedef {import("./types.js").Version} Version */

/**
 * @param {string} path
 * @param {boolean} deleted whether to look among what was deleted, if nothing else has that path
 */
export function openDetails(path, deleted = false) {
  const pager = new Pager();
  sheet(nameOf(path) || session.login?.folder || "Team files", async (status, dialog) => {
    const found = await call("stat", { path }).catch((error) => deleted ? call("stat", { path, deleted }) : Promise.reject(error));
    const item = status?.retired ? { ...found, writable: false, movable: false } : found;
    const versions = item.kind === "file" ? await call("versions", { path: item.path, skip: pager.skip }) : [];
    const close = () => dialog.close();
    return [
      h("p", "muted", summary(item)),
      preview(item),
      actions(item, status, close),
      ...item.deleted ? [note("quiet", "clock", "Deleted", "It is kept in the history.")] : warnings(item),
      status && item.access && !item.deleted && forOwner(/** @type {Details & Stat} */ (item), status, await call("pins")),
      versions.length + pager.skip > 0 && history(item, versions, pager),
      status && item.movable && mayPurge(item, versions, status) && h("div", { class: "actions", "data-key": "purge" }, button("Delete for good", () => purge(item.path, close), { look: "danger plain" })),
    ].flat();
  });
}

/** @param {Details} item */
function summary({ kind, files, target, size: bytes, brief, mtime }) {
  return [
    kind === "folder" && (files ? count(files.safe + files.at_risk + files.local_only, "file") : "A folder"),
    kind === "symlink" ? `A link to ${plain(target ?? "")}` : brief && size(bytes),
    mtime && `modified ${time(mtime.s * 1000)}`,
  ].filter(Boolean).join(" · ");
}

/**
 * Only its owner or its only author may destroy a history.
 * @param {Details} item
 * @param {Version[]} versions
 * @param {Status} status
 */
function mayPurge(item, versions, status) {
  return item.access?.purgeable || versions.length > 0 && versions.every((version) => version.user === status.guid);
}

/**
 * @param {Details} item
 * @param {Status | null} status
 * @param {() => void} close
 */
function actions(item, status, close) {
  const { path, kind, movable } = item;
  if (item.deleted) return movable && h("div", "actions", button("Restore", () => restore(path), { look: "primary" }));
  return h("div", "actions",
    kind !== "symlink" && button(kind === "folder" ? "Download as ZIP" : "Download", () => download(item), { icon: "download", look: "primary" }),
    status && !status.retired && item.access?.controllable && button("Share", () => attempt(() => share(path)), { icon: "team" }),
    movable && [
      button("Move", () => move([path], status, close)),
      button("Rename", () => rename(path, close)),
      button("Delete", () => remove([path], close)),
    ]);
}

/** @param {Details} item */
function warnings(item) {
  const state = item.brief && STATES[item.brief.state];
  return [
    state && note(state.tone, state.icon, state.label, item.access ? safety(/** @type {Details & Stat} */ (item)) : `${state.means}.`),
    item.brief?.away && note("warn", "clock", "Out of reach", "It cannot all be read here now, because devices that hold parts of it are away."),
    item.conflict && note("warn", "warning", "Conflict", "It was written in two places at once. ", button("Compare", () => openConflict(item.path), { look: "plain" })),
  ];
}

/**
 * @param {Details & Stat} stat
 * @param {Status} status
 * @param {import("./types.js").Pin[]} pins
 */
function forOwner(stat, status, pins) {
  const { path, access, kind } = stat;
  const pin = pins.find((other) => other.path === path);
  const onlyGathers = /^\/(home|shelved|shared(\/[^/]+)?)$/.test(path);
  return [
    h("div", { class: "actions links", "data-key": "more" },
      button("Track", () => openTracking(path, nameOf(path) || path), { look: "plain" }),
      kind === "folder" && [
        h("a", { class: "button plain", href: folderLink(path, "history") }, "History"),
        h("a", { class: "button plain", href: folderLink(path, "space") }, "Space"),
        !onlyGathers && button("Add a login", () => addLogin(path, stat.writable), { look: "plain" }),
      ],
      !onlyGathers && (pin ? button(pin.whole ? "Stop keeping it here" : "Stop sending for it", () => attempt(() => call("unpin", { path })), { look: "plain" })
        : button("Keep on this device", () => keepHere(path), { look: "plain" }))),
    stat.packs > 0 && h("section", { "data-key": "holders" }, h("h3", "", "Who holds it"), holders(stat, status)),
    !onlyGathers && h("section", { "data-key": "access" }, h("h3", "", "Access"),
      h("div", "top", h("p", "grow", describeAccess(access, status), access.inherited && ", like the folder it is in"),
        access.controllable && !status.retired && button("Change", () => attempt(() => editAccess(access, status)), { look: "plain", about: "access" }))),
  ];
}

/** @param {Stat} stat */
function safety(stat) {
  if (stat.state === "safe") {
    const camps = stat.survives_camp_loss === null ? "" : stat.survives_camp_loss ? ", or of any one camp" : ", but not of a whole camp";
    return `It survives the loss of ${stat.tolerates > 1 ? `any ${stat.tolerates} devices` : "any one device"}${camps}.`;
  }
  const awaited = stat.fragments.filter((holding) => holding.awaited > 0).map((holding) => holding.name);
  const next = awaited.length > 0 ? `Waiting for ${list(awaited)}.` : "It needs contact with more devices that have room.";
  if (stat.state === "local_only") return `No other device has any of it yet. ${next}`;
  return `${stat.tolerates > 0 ? "Not all of its fragments are in place." : "Losing one device could lose it."} ${next}`;
}

/**
 * @param {Details} item
 * @param {Version[]} versions
 * @param {Pager} pager
 */
function history({ path, writable, deleted }, versions, pager) {
  const lines = versions.map((version) => {
    const about = `the version of ${time(version.time_ms)}`;
    const revert = () => attempt(async () => {
      await call("revert", { path, version: version.version });
      toast("That version is now the current one.");
    });
    return h("li", { class: "row", "data-key": version.version },
      h("div", "grow", h("div", "", time(version.time_ms), " ", version.current && !deleted && badge("quiet", "Current")),
        h("div", "muted", `${author(version)} · ${size(version.size)}`)),
      h("div", "end",
        writable && !deleted && !version.current && button("Restore", revert, { look: "plain", about }),
        button("Download", () => download({ path, ...version }), { icon: "download", look: "bare", about })));
  });
  return h("section", { "data-key": "versions" }, h("h3", "", "Versions"), rows(lines), pager.buttons(lines.length));
}
