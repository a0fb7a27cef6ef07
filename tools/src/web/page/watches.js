// The folders of this device that are backed up, or kept in sync, by themselves.

import { forPage } from "./advice.js";
import { openConflict } from "./conflicts.js";
import { choice, field, form, toast } from "./dialogs.js";
import { h } from "./dom.js";
import { chooseFolder } from "./moving.js";
import { badge, button, card, empty, heading, name, row, rows } from "./parts.js";
import { call } from "./server.js";
import { count, folderLink, join, list, nameOf, placesOf, plain, usesFiles } from "./words.js";

/** @typedef {import("./types.js").Watch} Watch */

const MAX_SKIPPED = 3;

/** @param {import("./types.js").Status} status */
export async function watchesView(status) {
  const { all, editable } = await call("watches");
  const writes = usesFiles(status.role) && status.joined && !status.retired;
  const advice = !writes ? "Only a device of a member or an admin can store files."
    : editable ? "Watch the folder that your camera, logger or notes go to, and there is nothing more to do."
      : "To add one, open this page on the device itself.";
  return [
    heading("Watches", "Whatever is saved in a watched folder is backed up, with its history. A two-way folder also gets the changes of others.",
      writes && editable && button("Watch a folder", () => add(status), { icon: "plus", look: "primary" })),
    card("", all.length > 0 ? rows(all.map((watch) => line(watch, editable)), true) : empty("watch", "No folder is watched", advice)),
    status.other_watches.length > 0 && card("On your other devices", rows(status.other_watches.map((other) => row({
      icon: "device",
      title: name(other.dir),
      detail: [name(other.device_name), other.retired && " (retired)", other.two_way ? " · synced with " : " · backed up to ", h("a", { href: folderLink(other.path) }, name(other.path))],
    })), true)),
  ];
}

/**
 * @param {Watch} watch
 * @param {boolean} editable
 */
function line({ dir, path, state, reason, skipped, two_way, read_only, waiting, conflicts, followers }, editable) {
  const left = skipped.first.slice(0, MAX_SKIPPED).map((problem) => forPage(problem.message)).join(" ");
  return row({
    key: dir,
    icon: "folder",
    title: name(dir),
    detail: [
      !two_way ? "Backed up to " : read_only ? "Read-only copy of " : "Synced both ways with ", h("a", { href: folderLink(path) }, name(path)),
      reason && h("p", state === "paused" ? "problem" : "", forPage(reason)),
      followers.length > 1 && h("p", "", `Synced on ${list(followers.map((device) => device.name))}`),
      waiting > 0 && h("p", "", `${count(waiting, "file")} changed elsewhere, still to reach this device`),
      conflicts.length > 0 && h("p", "problem", `${count(conflicts.length, "conflict")}: ${conflicts.slice(0, MAX_SKIPPED).map((copy) => plain(nameOf(copy))).join(", ")}`),
      skipped.count > 0 && h("p", "problem", `${count(skipped.count, "item")} left out: ${left}`),
    ],
    end: [
      state === "paused" ? badge("bad", "Paused", "warning") : state === "idle" ? badge("quiet", "All stored", "check") : badge("warn", "Working", "clock"),
      conflicts.length > 0 && button("Compare", () => openConflict(join(path, original(conflicts[0], dir))), { look: "plain", about: conflicts[0] }),
      editable && state === "paused" && /`packmule watch add/.test(reason ?? "") && button("Go on", () => goOn(dir, reason ?? ""), { look: "plain", about: `watching ${dir}` }),
      editable && button("Stop", () => stop(dir), { look: "plain", about: `watching ${dir}` }),
    ],
  });
}

/**
 * The path, within a synced folder, of the file that has the conflict copy `copy`.
 * @param {string} copy
 * @param {string} dir
 */
function original(copy, dir) {
  return (copy.startsWith(`${dir}/`) ? copy.slice(dir.length + 1) : copy).replace(/\.conflict-[^/]*-[0-9a-f]{8}(?=[^/]*$)/, "");
}

/** @param {import("./types.js").Status} status */
function add(status) {
  const dir = h("input", { required: true, placeholder: "~/Pictures", pattern: "(~$|~?/).*", title: "Start with / or ~/" });
  const path = h("input", status.role === "guest" ? { required: true } : { placeholder: "Its own name, in My files" });
  let twoWay = false;
  const onchange = (/** @type {{target: HTMLInputElement}} */ event) => { twoWay = event.target.checked; };
  const fields = [
    field("Folder on this device", dir, "Its whole path. Most file managers copy it with Ctrl+L and Ctrl+C."),
    field("Back it up as", path, "Start with / to let the whole team see it. To sync with a folder that exists, choose that folder."),
    h("div", "", button("Choose a folder", () => chooseFolder("Choose a folder", "Use this folder", placesOf(status)[0].top, status, async (chosen) => (path.value = chosen), false))),
    choice({ type: "checkbox", onchange }, "Sync both ways", "The team's edits, moves and deletions also come into this folder."),
  ];
  form("Watch a folder", fields, "Watch it", async () => {
    const watch = await call("watch", { dir: dir.value.trim(), path: path.value.trim() || null, two_way: twoWay });
    toast(`${watch.two_way ? "Syncing" : "Backing up"} ${plain(nameOf(watch.dir))}.`);
  });
}

/**
 * @param {string} dir
 * @param {string} reason why it is paused
 */
function goOn(dir, reason) {
  const fields = [h("p", "", forPage(reason)), reason.includes("--acl OWNER") && choice({ type: "checkbox", name: "private", checked: true }, "Keep it to myself")];
  form("Go on watching?", fields, "Go on", (data) => call("watch", { dir, acl: data.has("private") ? "OWNER" : null }));
}

/** @param {string} dir */
function stop(dir) {
  const what = h("p", "", "Later changes in ", name(dir), " will not be backed up. What is stored stays.");
  form("Stop watching?", what, "Stop watching", () => call("unwatch", { dir }));
}
