// One folder of the tree, a page at a time. For a login there is no status, and its folder is `/`.

import { describeAccess } from "./access.js";
import { openConflict } from "./conflicts.js";
import { openDetails } from "./details.js";
import { choice, field, form, select } from "./dialogs.js";
import { h, refresh } from "./dom.js";
import { download } from "./downloads.js";
import { move, nameInput, remove, restore } from "./moving.js";
import { PAGE, badge, button, card, empty, heading, name, stateBadge, tabs } from "./parts.js";
import { pickFiles, pickFolder } from "./picking.js";
import { choosePictures, isPicture, showsPictures, thumbnail } from "./pictures.js";
import { call, epoch, session, treeEpoch } from "./server.js";
import { count, folderLink, join, nameOf, parentOf, placesOf, size, time, usesFiles } from "./words.js";

/** @typedef {import("./types.js").Status} Status */
/** @typedef {import("./types.js").Entry} Entry */
/** @typedef {import("./types.js").Brief} Brief */
/** @typedef {import("./types.js").Listing} Listing */
/** @typedef {{target: HTMLInputElement}} Input */

/** @type {[string, string][]} */
const ORDERS = [["name", "A to Z"], ["name-", "Z to A"], ["time-", "Newest"], ["time", "Oldest"], ["size-", "Largest"]];

/** How the user has chosen to see the folder. `turned` has the last entry of each earlier page. */
let look = { path: "", filter: "", deep: false, deleted: false, order: "name", turned: /** @type {Entry[]} */ ([]) };
/** @type {Set<string> | null} the rows that are ticked, while the user is selecting */
let selected = null;
/** @type {{key: string, listing: Listing} | undefined} */
let listed;
/** How safe each row is. That takes long for a large folder, so it comes after the names. */
let judged = { key: "", busy: false, stats: /** @type {Map<string, Brief | null>} */ (new Map()) };

/**
 * @param {Status | null} status
 * @param {string} wanted
 */
export async function filesView(status, wanted) {
  if (status && !status.joined) return [heading("Files", ""), card("", empty("clock", "No files until this device has met its team", "Bring it near another device of the team."))];
  if (status && !usesFiles(status.role)) {
    return [heading("Files", ""), card("", empty("lock", "This device reads no files", `As a ${status.role} it has the team's data only in sealed form. Use a member's device to see the files.`))];
  }
  const all = status ? placesOf(status) : [{ label: session.login?.folder || "Team files", top: "/" }];
  const path = wanted || all[0].top;
  if (look.path !== path) [look, selected] = [{ ...look, path, filter: "", deep: false, deleted: false, turned: [] }, null];
  const key = JSON.stringify([look, treeEpoch(status)]);
  if (listed?.key !== key) listed = { key, listing: await list() };
  const { listing } = listed;
  // These have tabs. In `/` they would look open to the team.
  const entries = listing.entries.filter((entry) => !status || !["/home", "/shared"].includes(entry.path));
  judge(key + epoch(status), entries);

  const writable = listing.writable && !status?.retired;
  const actions = writable && [
    button("Upload", () => pickFiles(path), { icon: "upload", look: "primary" }),
    button("Upload a folder", () => pickFolder(path)),
    button("New folder", () => newFolder(path, status, listing), { icon: "plus" }),
  ];
  const place = all.filter(({ top }) => top === "/" || `${path}/`.startsWith(`${top}/`)).sort((a, b) => b.top.length - a.top.length)[0] ?? { label: "Files", top: "/" };
  return [
    h("div", "for-files", heading("Files", "", actions)),
    all.length > 1 && tabs("Places", all.map(({ label, top }) => [label, folderLink(top)]), place.label),
    h("section", { class: "card folder", "data-drop": writable && path },
      h("div", "toolbar", h("div", "grow", crumbs(path, place)), folderTools(path, status), h("p", "muted", about(listing, status))),
      finder(status, entries, writable),
      selected && selection(entries, status),
      entries.length > 0 ? table(entries, listing) : !listing.unopened && nothing(path, writable),
      listing.unopened && h("p", { class: "more", "data-key": "unopened" }, badge("warn", "Incomplete", "lock"), " Some names here cannot be opened yet. Their keys come from a device that can read them."),
      pager(listing),
      writable && entries.length > 0 && h("p", { class: "more muted wide-only", "data-key": "hint" }, "Drop files or folders here to upload them.")),
  ];
}

function list() {
  const { path, filter, deep, deleted, order, turned } = look;
  return call("ls", { path, filter, deep: deep && Boolean(filter.trim()), deleted, sort: order.replace("-", ""), descending: order.endsWith("-"), after: turned.at(-1), limit: PAGE });
}

/** @param {Partial<typeof look>} changes */
function change(changes) {
  look = { ...look, turned: [], ...changes };
  selected?.clear();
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
 * @param {{label: string, top: string}} place
 */
function crumbs(path, { label, top }) {
  const names = path.slice(top.length).split("/").filter(Boolean);
  const steps = [label, ...names].map((step, nth) => h("li", "", nth === names.length
    ? name(step)
    : h("a", { href: folderLink(names.slice(0, nth).reduce(join, top)) }, name(step))));
  return h("nav", { "aria-label": "Folders above" }, h("ol", "crumbs", steps));
}

/**
 * @param {Listing} listing
 * @param {Status | null} status
 */
function about({ access, writable }, status) {
  if (!status || !access) return writable ? "You can read, add and change files here" : "You can read and download these files";
  return /^\/shared(\/[^/]+)?$/.test(access.path) ? "Files and folders that others have shared with you" : describeAccess(access, status);
}

/**
 * @param {string} path
 * @param {Status | null} status
 */
function folderTools(path, status) {
  if (!status) return h("div", "actions links", button("Download all", () => download({ path, kind: "folder", size: 0, version: null }), { look: "plain" }));
  return h("div", "actions links",
    h("a", { class: "button plain wide-only", href: folderLink(path, "history") }, "History"),
    h("a", { class: "button plain wide-only", href: folderLink(path, "space") }, "Space"),
    button("This folder", () => openDetails(path), { look: "plain" }));
}

/**
 * @param {Status | null} status
 * @param {Entry[]} entries
 * @param {boolean} writable
 */
function finder(status, entries, writable) {
  /** @type {(label: string, checked: boolean, set: (checked: boolean) => void) => HTMLElement} */
  const toggle = (label, checked, set) => {
    const element = choice({ type: "checkbox", checked, onchange: (/** @type {Input} */ event) => set(event.target.checked) }, label);
    element.dataset.key = label;
    return element;
  };
  const order = select("order", ORDERS, look.order);
  order.ariaLabel = "Order";
  order.onchange = (event) => change({ order: /** @type {HTMLSelectElement} */ (event.target).value });
  return h("div", "finder",
    h("input", { type: "search", placeholder: "Search", "aria-label": "Search by name", value: look.filter, oninput: (/** @type {Input} */ event) => change({ filter: event.target.value }) }),
    order,
    look.filter && toggle("In folders too", look.deep, (deep) => change({ deep })),
    status && toggle("Show deleted", look.deleted, (deleted) => change({ deleted })),
    entries.some(isPicture) && toggle("Pictures", showsPictures(), choosePictures),
    writable && (selected || entries.length > 1) && toggle("Select", Boolean(selected), (on) => [selected = on ? new Set() : null, refresh()]));
}

/**
 * @param {Entry[]} entries
 * @param {Status | null} status
 */
function selection(entries, status) {
  const live = entries.filter((entry) => !entry.deleted).map((entry) => entry.path);
  const [paths, done] = [live.filter((path) => selected?.has(path)), () => selected?.clear()];
  const isAll = paths.length === live.length;
  return h("div", { class: "actions selection", "data-key": "selection" },
    h("span", "grow", `${paths.length} selected`),
    button(isAll ? "None" : "All", () => [selected = new Set(isAll ? [] : live), refresh()], { look: "plain" }),
    paths.length > 0 && [button("Move", () => move(paths, status, done)), button("Delete", () => remove(paths, done))]);
}

/** @param {Listing} listing */
function pager({ entries, before, total }) {
  const { turned } = look;
  const turn = (/** @type {Entry[]} */ to) => () => [change({ turned: to }), scrollTo(0, 0)];
  return (turned.length > 0 || total > entries.length) && h("div", { class: "pager", "data-key": "pager" },
    turned.length > 0 && button("Previous", turn(turned.slice(0, -1))),
    h("span", "muted", `${Math.min(before + 1, total).toLocaleString()} to ${(before + entries.length).toLocaleString()} of ${count(total, "item")}`),
    before + entries.length < total && button("Next", turn([...turned, ...entries.slice(-1)])));
}

/**
 * @param {string} path
 * @param {boolean} writable
 */
function nothing(path, writable) {
  if (look.filter) return empty("folder", "No name has that in it", look.deep ? "Try other words." : "Try other words, or tick “In folders too”.");
  if (path === "/shared" && !session.login) return empty("team", "Nothing is shared with you yet", "What others share shows here as soon as news of it arrives.");
  if (!writable) return empty("folder", "This folder is empty", "You can read it, and its owner can add to it.");
  return empty("upload", "This folder is empty", "Drop files here, or choose them.", button("Choose files", () => pickFiles(path)));
}

/**
 * @param {Entry[]} entries
 * @param {Listing} listing
 */
function table(entries, listing) {
  const head = [["Name", "name"], ["State", ""], ["Size", "number wide-only"], ["Modified", "wide-only"]].map(([title, style]) => h("th", style, title));
  return h("table", { class: "files", "data-key": "table" },
    h("thead", "", h("tr", "", selected && h("th", "pick"), head, h("th", "", h("span", "unseen", "Actions")))),
    h("tbody", "", entries.map((entry) => line(entry, listing))));
}

/**
 * @param {Entry} entry
 * @param {Listing} listing
 */
function line(entry, { marks, writable }) {
  const { path, kind, deleted } = entry;
  const [stat, about, mark] = [judged.stats.get(path), nameOf(path), marks.find((other) => other.path === path)];
  const label = [thumbnail(entry), name(about)];
  const bytes = kind === "file" ? size(entry.size) : kind === "folder" && stat ? size(stat.size) : "";
  const modified = (brief = false) => entry.mtime ? time(entry.mtime.s * 1000, brief) : "";
  const details = () => openDetails(path, deleted);
  const isTicked = Boolean(selected?.has(path));
  const tick = () => [selected?.delete(path) || selected?.add(path), refresh()];
  // A row that has just changed must not keep the state of what it replaced.
  const known = stat && (kind === "folder" || stat.version === entry.version) ? stat : null;
  return h("tr", { "data-key": `${path} ${deleted}`, class: deleted && "deleted" },
    selected && h("td", { class: "pick", "data-key": "pick" }, !deleted && choice({ type: "checkbox", checked: isTicked, "aria-label": `Select ${about}`, onchange: tick }, "")),
    h("td", "name",
      kind === "folder" && !deleted ? h("a", { class: "open", href: folderLink(path) }, label) : h("button", { type: "button", class: "open", onclick: details }, label),
      parentOf(path) !== look.path && h("div", "muted under", "in ", h("a", { href: folderLink(parentOf(path)) }, name(parentOf(path)))),
      h("div", "muted under narrow-only", [bytes, modified(true)].filter(Boolean).join(" · "))),
    h("td", "state",
      deleted ? badge("quiet", "Deleted") : known && stateBadge(known.state),
      !deleted && known?.away && badge("warn", "Out of reach"),
      mark && (mark.shared ? badge("quiet", "Shared", "team") : badge("quiet", "Private", "lock")),
      entry.conflict && h("button", { type: "button", class: "badge warn", "aria-label": `Conflict: compare ${about}`, onclick: () => openConflict(path) }, "Conflict")),
    h("td", "number muted wide-only", bytes),
    h("td", "muted wide-only", modified()),
    h("td", "tools", deleted ? writable && button("Restore", () => restore(path), { look: "plain", about }) : [
      kind !== "symlink" && button("Download", () => download(entry), { icon: "download", look: "bare wide-only", about }),
      button("Details of", details, { icon: "info", look: "bare", about }),
    ]));
}

/**
 * @param {string} parent
 * @param {Status | null} status
 * @param {Listing} listing
 */
function newFolder(parent, status, { access }) {
  const input = nameInput();
  // In another user's folder, only that user sets who may read.
  const mayBePrivate = status && status.role !== "guest" && access && access.acl !== "OWNER" && [null, status.guid].includes(access.owner);
  const fields = [field("Name", input), mayBePrivate && choice({ type: "checkbox", name: "private" }, "Only I can open it")];
  form("New folder", fields, "Make the folder", async (data) => {
    const [taken] = await call("existing", { folder: parent, paths: [input.value.trim()] });
    if (taken) throw new Error("That name is taken.");
    await call("mkdir", { path: join(parent, input.value.trim()), acl: data.has("private") ? "OWNER" : null });
  });
}
