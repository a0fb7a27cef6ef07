// One folder of the tree.

import { describeAccess } from "./access.js";
import { openDetails } from "./details.js";
import { attempt, choice, field, form, toast } from "./dialogs.js";
import { h, refresh } from "./dom.js";
import { icon } from "./icons.js";
import { badge, button, card, empty, heading, name, stateBadge } from "./parts.js";
import { call, epoch } from "./server.js";
import { download, itemsOf, pickUploads, upload } from "./transfers.js";
import { count, folderLink, join, nameOf, plain, size, time } from "./words.js";

/** @typedef {import("./types.js").Status} Status */
/** @typedef {import("./types.js").Entry} Entry */
/** @typedef {import("./types.js").Brief} Brief */

const PAGE = 100;
const MAX_SHOWN = 1000;

/** How the user has chosen to see the folder. */
let look = { path: "", filter: "", deleted: false, limit: PAGE };
/** @type {{key: string, listing: import("./types.js").Replies["ls"]} | undefined} */
let listed;
/** How safe each row is. That takes long for a large folder, so it comes after the names. */
let judged = { key: "", busy: false, stats: /** @type {Map<string, Brief | null>} */ (new Map()) };

/**
 * @param {Status} status
 * @param {string} wanted
 */
export async function filesView(status, wanted) {
  if (!status.joined && !wanted) return [heading("Files", ""), card("", empty("clock", "No files until this device has met its team", "Bring it near another device of the team."))];
  if (status.role === "keeper" || status.role === "carrier") {
    return [heading("Files", ""), card("", empty("lock", "This device reads no files", `As a ${status.role} it has the team's data only in sealed form. Use a member's device to see the files.`))];
  }
  const home = `/home/${status.name}`;
  const path = wanted || home;
  if (look.path !== path) look = { path, filter: "", deleted: false, limit: PAGE };
  const key = JSON.stringify([look, status.log.heads]);
  if (listed?.key !== key) listed = { key, listing: await list() };
  const { access, entries, total, unopened } = listed.listing;
  judge(key + epoch(status), entries);

  const writable = access.writable && !status.retired;
  const actions = writable && [
    button("Upload", () => pickUploads(path, false), { icon: "upload", look: "primary" }),
    button("Upload a folder", () => pickUploads(path, true), { look: "wide-only" }),
    button("New folder", () => newFolder(path), { icon: "plus" }),
  ];
  const more = total > entries.length && h("p", "more muted", `${entries.length} of ${count(total, "item")}. `,
    look.limit < MAX_SHOWN ? button("Show more", () => change({ limit: look.limit + 3 * PAGE }), { look: "plain" }) : "Filter by name to find the rest.");
  return [
    heading("Files", "", actions),
    places(path, home),
    h("section", { class: "card folder", "data-drop": writable && path },
      h("div", "toolbar", h("div", "grow", crumbs(path, home), h("p", "muted", path === "/shared" ? "Files and folders that others have shared with you" : describeAccess(access, status))), filters()),
      entries.length > 0 ? table(entries) : !unopened && nothing(path, writable),
      unopened && h("p", { class: "more", "data-key": "unopened" }, badge("warn", "Incomplete", "lock"), " Some names here cannot be opened yet. Their keys come from a device that can read them."),
      more,
      writable && entries.length > 0 && h("p", { class: "more muted wide-only", "data-key": "hint" }, "Drop files or folders here to upload them.")),
  ];
}

/** The folder, without those in `/` that have tabs: there they would look open to the team. */
async function list() {
  const { access, entries, total, unopened } = await call("ls", look);
  const othersHomes = look.path === "/" && (await call("ls", { ...look, path: "/home", filter: "" })).total > 1;
  const kept = entries.filter(({ path }) => path !== "/shared" && (path !== "/home" || othersHomes));
  return { access, entries: kept, total: total - entries.length + kept.length, unopened };
}

/** @param {Partial<typeof look>} changes */
function change(changes) {
  look = { ...look, ...changes };
  refresh();
}

/**
 * @param {string} key
 * @param {Entry[]} entries
 */
async function judge(key, entries) {
  if (judged.key === key || judged.busy) return;
  judged = { ...judged, key, busy: true };
  const [started, paths] = [performance.now(), entries.filter((entry) => !entry.deleted).map((entry) => entry.path)];
  const stats = await call("stats", { paths }).catch(() => null);
  judged = { key: stats ? key : "", busy: true, stats: new Map(stats?.map((stat, nth) => [paths[nth], stat])) };
  refresh();
  setTimeout(() => (judged.busy = false), Math.max(3 * (performance.now() - started), stats ? 0 : 1000));
}

/**
 * @param {string} path
 * @param {string} home
 */
function placeOf(path, home) {
  const all = [{ label: "My files", top: home }, { label: "Team files", top: "/" }, { label: "Shared with me", top: "/shared" }];
  return { all, current: all.find(({ top }) => path === top || path.startsWith(`${top}/`)) ?? all[1] };
}

/**
 * @param {string} path
 * @param {string} home
 */
function places(path, home) {
  const { all, current } = placeOf(path, home);
  return h("nav", { class: "tabs", "aria-label": "Places" }, all.map((place) =>
    h("a", { href: folderLink(place.top), "aria-current": place === current && "true" }, place.label)));
}

/**
 * @param {string} path
 * @param {string} home
 */
function crumbs(path, home) {
  const { label, top } = placeOf(path, home).current;
  const names = path.slice(top.length).split("/").filter(Boolean);
  const steps = [label, ...names].map((step, nth) => h("li", "", nth === names.length
    ? name(step)
    : h("a", { href: folderLink(names.slice(0, nth).reduce(join, top)) }, name(step))));
  return h("nav", { "aria-label": "Folders above" }, h("ol", "crumbs", steps));
}

function filters() {
  /** @typedef {{target: HTMLInputElement}} Input */
  return h("div", "actions",
    h("input", { type: "search", placeholder: "Filter by name", "aria-label": "Filter by name", value: look.filter, oninput: (/** @type {Input} */ event) => change({ filter: event.target.value }) }),
    choice({ type: "checkbox", checked: look.deleted, onchange: (/** @type {Input} */ event) => change({ deleted: event.target.checked }) }, "Show deleted"));
}

/**
 * @param {string} path
 * @param {boolean} writable
 */
function nothing(path, writable) {
  if (look.filter) return empty("folder", "No name has that in it", "Change the filter, or look in another folder.");
  if (path === "/shared") return empty("team", "Nothing is shared with you yet", "What others share shows here as soon as news of it arrives.");
  if (!writable) return empty("folder", "This folder is empty", "You can read it, and its owner can add to it.");
  return empty("upload", "This folder is empty", "Drop files here, or choose them.", button("Choose files", () => pickUploads(path, false)));
}

/** @param {Entry[]} entries */
function table(entries) {
  const head = [["Name", ""], ["State", ""], ["Size", "number wide-only"], ["Modified", "wide-only"]].map(([title, style]) => h("th", style, title));
  return h("table", "files", h("thead", "", h("tr", "", head, h("th", "", h("span", "unseen", "Actions")))), h("tbody", "", entries.map(line)));
}

/** @param {Entry} entry */
function line(entry) {
  const { path, kind, deleted } = entry;
  const [stat, about] = [judged.stats.get(path), nameOf(path)];
  const label = [icon(kind), name(about)];
  const bytes = kind === "file" ? size(entry.size) : kind === "folder" && stat ? size(stat.size) : "";
  const modified = (brief = false) => entry.mtime ? time(entry.mtime.s * 1000, brief) : "";
  const details = () => openDetails(path);
  const restore = () => attempt(async () => {
    const restored = await call("undelete", { path });
    const left = restored.private > 0 ? " Other people’s private files in it stay deleted until they restore them." : "";
    toast(`Restored ${plain(nameOf(restored.path))}.${left}`, { problem: restored.private > 0 });
  });
  // A row that has just changed must not keep the state of what it replaced.
  const state = stat && (kind === "folder" || stat.version === entry.version) && stateBadge(stat.state);
  return h("tr", { "data-key": path, class: deleted && "deleted" },
    h("td", "",
      deleted ? h("span", "open", label)
        : kind === "folder" ? h("a", { class: "open", href: folderLink(path) }, label)
          : h("button", { type: "button", class: "open", onclick: details }, label),
      h("div", "muted narrow-only", [bytes, modified(true)].filter(Boolean).join(" · "))),
    h("td", "state", deleted ? badge("quiet", "Deleted") : state, entry.conflict && badge("warn", "Conflict")),
    h("td", "number muted wide-only", bytes),
    h("td", "muted wide-only", modified()),
    h("td", "tools", deleted ? button("Restore", restore, { look: "plain", about }) : [
      kind === "file" && button("Download", () => download(path, entry), { icon: "download", look: "bare wide-only", about }),
      button("Details of", details, { icon: "info", look: "bare", about }),
    ]));
}

/** @param {string} parent */
function newFolder(parent) {
  const input = h("input", { name: "name", required: true, pattern: "[^\\/]+", title: "A name has no slash in it." });
  form("New folder", field("Name", input), "Make the folder", () => call("mkdir", { path: join(parent, input.value.trim()) }));
}

// Anywhere on the page will do, and a file dropped on another view must not replace the page.
const target = () => !document.querySelector("dialog") && document.querySelector("[data-drop]")?.getAttribute("data-drop");
addEventListener("dragover", (event) => {
  if (!event.dataTransfer?.types.includes("Files")) return;
  event.preventDefault();
  event.dataTransfer.dropEffect = target() ? "copy" : "none";
  document.body.classList.add("dragging");
});
addEventListener("dragleave", () => document.body.classList.remove("dragging"));
addEventListener("drop", (event) => {
  const [folder, dropped] = [target(), event.dataTransfer];
  if (!dropped?.types.includes("Files")) return;
  event.preventDefault();
  document.body.classList.remove("dragging");
  if (folder) attempt(async () => upload(folder, await itemsOf(dropped)));
});
