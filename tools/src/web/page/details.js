// The sheet about one file or folder: how safe it is, who holds it, who may see it, its versions.

import { describeAccess, describeHistory, editAccess, share } from "./access.js";
import { attempt, field, form, open, toast } from "./dialogs.js";
import { h, refresh, show } from "./dom.js";
import { holders } from "./holders.js";
import { icon } from "./icons.js";
import { STATES, badge, button, empty, messageOf, name, rows } from "./parts.js";
import { call, epoch } from "./server.js";
import { download } from "./transfers.js";
import { count, join, list, nameOf, parentOf, plain, size, time } from "./words.js";

/** @typedef {import("./types.js").Status} Status */
/** @typedef {import("./types.js").Stat} Stat */

/** @type {{path: string, dialog: HTMLDialogElement, body: HTMLElement, epoch: string} | undefined} */
let sheet;

addEventListener("hashchange", () => sheet?.dialog.close());

/** @param {string} path */
export function openDetails(path) {
  const body = h("div", "", h("p", "muted", "Looking it up…"));
  const close = button("Close", () => dialog.close(), { icon: "close", look: "bare" });
  /** @type {HTMLDialogElement} */
  const dialog = open(plain(nameOf(path)), "sheet", h("div", "inside", h("div", "top", h("h2", "grow", name(nameOf(path))), close), body));
  sheet = { path, dialog, body, epoch: "" };
  refresh();
}

/** @param {Status} status */
export async function redrawDetails(status) {
  const current = sheet;
  if (!current?.dialog.open || current.epoch === epoch(status)) return;
  try {
    const stat = await call("stat", { path: current.path });
    const versions = stat.kind === "file" ? await call("versions", { path: stat.path }) : [];
    const hasSides = versions.filter((version) => version.current).length > 1;
    show(current.body, describe(stat, status, current.dialog, hasSides), versions.length > 0 && history(stat, versions, hasSides));
    current.epoch = epoch(status);
  } catch (error) {
    show(current.body, empty("warning", "This cannot be shown", messageOf(error)));
  }
}

/**
 * @param {Stat} stat
 * @param {Status} status
 * @param {HTMLDialogElement} dialog
 * @param {boolean} hasSides whether the file has several current versions
 */
function describe(stat, status, dialog, hasSides) {
  const { path, kind, access } = stat;
  const { tone, icon: symbol, label } = STATES[stat.state];
  const files = stat.files.safe + stat.files.at_risk + stat.files.local_only;
  const summary = [
    kind === "folder" && count(files, "file"),
    kind === "symlink" ? `A link to ${plain(stat.target ?? "")}` : size(stat.size),
    stat.mtime && `modified ${time(stat.mtime.s * 1000)}`,
  ];
  const owned = access.owner === status.guid;
  const remove = () => attempt(async () => {
    // One side of a conflict has another name once it is deleted.
    const removed = await call("rm", { path, recursive: true });
    dialog.close();
    toast(`Deleted ${plain(nameOf(path))}.`, { undo: () => attempt(() => call("undelete", { path: removed.path })) });
  });
  return [
    h("p", "muted", summary.filter(Boolean).join(" · ")),
    h("div", "actions",
      kind === "file" && button("Download", () => download(path, stat), { icon: "download", look: "primary" }),
      owned && button("Share", () => attempt(() => share(path)), { icon: "team" }),
      access.writable && [button("Rename", () => rename(path, dialog)), button("Delete", remove)]),
    h("div", `note ${tone}`, icon(symbol), h("p", "", h("strong", "", `${label}. `), safety(stat))),
    stat.conflict && h("div", "note warn", icon("warning"), h("p", "", h("strong", "", "Conflict. "), hasSides
      ? "This was changed in two places at once. Keep the version that you want; the other stays in the history."
      : "Something else in this folder has the same name. Rename or delete one of the two.")),
    stat.packs > 0 && h("section", { "data-key": "holders" }, h("h3", "", "Who holds it"), holders(stat, status)),
    h("section", { "data-key": "access" }, h("h3", "", "Access"),
      h("div", "top", h("p", "grow", describeAccess(access, status), access.inherited && ", like the folder it is in"),
        owned && button("Change", () => attempt(() => editAccess(access, status)), { look: "plain", about: "access" }))),
  ];
}

/** @param {Stat} stat */
function safety(stat) {
  if (stat.state === "safe") {
    const camps = stat.survives_camp_loss === null ? "" : stat.survives_camp_loss ? ", or of any one camp" : ", but not of a whole camp";
    const away = stat.out_of_reach > 0 ? " It cannot all be read here now, because other devices are out of reach." : "";
    return `It survives the loss of ${stat.tolerates > 1 ? `any ${stat.tolerates} devices` : "any one device"}${camps}.${away}`;
  }
  const awaited = stat.fragments.filter((holding) => holding.awaited > 0).map((holding) => holding.name);
  const next = awaited.length > 0 ? `Waiting for ${list(awaited)}.` : "It needs contact with more devices that have room.";
  if (stat.state === "local_only") return `No other device has any of it yet. ${next}`;
  return `${stat.tolerates > 0 ? "Not all of its fragments are in place." : "Losing one device could lose it."} ${next}`;
}

/**
 * @param {Stat} stat
 * @param {import("./types.js").Version[]} versions
 * @param {boolean} hasSides
 */
function history({ path, access }, versions, hasSides) {
  const lines = versions.map((version) => {
    const about = `the version of ${time(version.time_ms)}`;
    const revert = () => attempt(async () => {
      await call("revert", { path, version: version.version });
      toast("That version is now the current one.");
    });
    return h("li", { class: "row", "data-key": version.version },
      h("div", "grow", h("div", "", time(version.time_ms), " ", version.current && badge("quiet", "Current")),
        h("div", "muted", name(version.user_name), " on ", name(version.device_name), ` · ${size(version.size)}`)),
      h("div", "end",
        access.writable && (hasSides || !version.current) && button(version.current ? "Keep" : "Restore", revert, { look: "plain", about }),
        button("Download", () => download(path, version), { icon: "download", look: "bare", about })));
  });
  return h("section", { "data-key": "versions" }, h("h3", "", "Versions"), rows(lines));
}

/**
 * @param {string} path
 * @param {HTMLDialogElement} dialog
 */
function rename(path, dialog) {
  const input = h("input", { required: true, value: nameOf(path) });
  form("Rename", field("New name", input, "A path, such as ../maps/river.png, also moves it."), "Rename", async () => {
    const moved = await call("mv", { from: path, to: input.value.startsWith("/") ? input.value : join(parentOf(path), input.value) });
    dialog.close();
    const history = describeHistory(moved.history);
    if (history) toast(`Moved. ${history}`, { problem: true });
  });
}
