// Uploads: asking before anything is replaced, sending many small files at once, and trying again.

import { acceptReaders, choice, form, toast } from "./dialogs.js";
import { byId, changed, h, show } from "./dom.js";
import { button, messageOf, name } from "./parts.js";
import { Refusal, address, call, transmit } from "./server.js";
import { count, join, plain, size, time } from "./words.js";

/** @typedef {{path: string, file?: File, replace?: boolean}} Item a file or an empty folder, by its relative path */
/** @typedef {{item: Item, error: unknown}} Failure */
/**
 * @typedef {object} Sender
 * @property {(items: Item[]) => Item[][]} group into requests
 * @property {(items: Item[], progress: (share: number) => void, signal: AbortSignal) => Promise<Failure[]>} send
 * @property {(what: string) => string} summary
 */

/** The most in one request. A file over `SMALL` goes alone, and is not read into memory. */
const [MAX_ITEMS, MAX_BYTES, SMALL] = [500, 8 << 20, 1 << 20];
/** The most paths that the server looks up in one call. */
const MAX_PATHS = 1000;
const MAX_LISTED = 100;

let queue = Promise.resolve();
let waiting = 0;

addEventListener("beforeunload", (event) => waiting > 0 && event.preventDefault());

/** @param {Item[]} items */
function bytesOf(items) {
  return items.reduce((sum, item) => sum + (item.file?.size ?? 0), 0);
}

/**
 * Sends `items` after those that came before. One that fails does not stop the rest.
 * @param {Item[]} items
 * @param {Sender} sender
 */
export function enqueue(items, sender) {
  waiting += 1;
  queue = queue.then(async () => {
    const [stopper, total] = [new AbortController(), bytesOf(items)];
    const [done, failed] = /** @type {[Item[], Failure[]]} */ ([[], []]);
    let before = 0;
    for (const group of sender.group(items)) {
      const bytes = bytesOf(group);
      const progress = (/** @type {number} */ share) => show(byId("uploads"), h("div", "toast",
        h("div", "grow",
          h("div", "title", name(group[0].path)),
          h("progress", { max: total || 1, value: before + share * bytes, "aria-label": "Uploaded" }),
          h("div", "", `${(done.length + failed.length + 1).toLocaleString()} of ${items.length.toLocaleString()} · ${size(before + share * bytes)} of ${size(total)}`)),
        button("Stop", () => stopper.abort(), { look: "plain" })));
      progress(0);
      const failures = await sender.send(group, progress, stopper.signal).catch((error) => group.map((item) => ({ item, error })));
      done.push(...group.filter((item) => !failures.some((failure) => failure.item === item)));
      if (stopper.signal.aborted) break;
      failed.push(...failures);
      before += bytes;
    }
    show(byId("uploads"));
    if (stopper.signal.aborted) toast(`Stopped after ${done.length.toLocaleString()} of ${count(items.length, "item")}.`);
    else if (done.length > 0) toast(sender.summary(done.length === 1 ? plain(done[0].path) : count(done.length, "item")));
    if (failed.length > 0) toast(`${count(failed.length, "upload")} failed. ${messageOf(failed[0].error)}`, { problem: true, action: ["Show", () => showFailures(failed, sender)] });
    waiting -= 1;
    changed();
  });
}

/**
 * @param {HTMLElement[]} lines
 * @param {number} total
 */
function someOf(lines, total) {
  return h("ul", { class: "listed", tabindex: 0 }, lines, total > lines.length && h("li", "muted", `And ${(total - lines.length).toLocaleString()} more.`));
}

/**
 * @param {Failure[]} failed
 * @param {Sender} sender
 */
function showFailures(failed, sender) {
  const lines = failed.slice(0, MAX_LISTED).map(({ item, error }) => h("li", "", name(item.path), h("div", "muted", messageOf(error))));
  form(`${count(failed.length, "upload")} failed`, [someOf(lines, failed.length), acceptReaders(failed[0].error)], "Try again", async () => enqueue(failed.map(({ item }) => item), sender));
}

/**
 * What is in `folder` at each of `paths`.
 * @param {string} folder
 * @param {string[]} paths
 */
async function existing(folder, paths) {
  const found = [];
  for (let at = 0; at < paths.length; at += MAX_PATHS) found.push(...await call("existing", { folder, paths: paths.slice(at, at + MAX_PATHS) }));
  return found;
}

/**
 * @param {string} folder
 * @param {Item[]} items
 * @param {string} remark to add when it is done
 */
export async function upload(folder, items, remark = "") {
  // Names that an earlier upload is about to take count as taken.
  await queue;
  const found = await existing(folder, items.map((item) => item.path));
  const clashes = items.flatMap((item, nth) => item.file && found[nth] ? [{ item, old: found[nth] }] : []);
  const start = (/** @type {Item[]} */ all) => all.length > 0 && enqueue(all, {
    group: batches,
    send: (batch, progress, signal) => store(folder, batch, progress, signal),
    summary: (what) => `Stored ${what} on this device.${remark}`,
  });
  if (clashes.length === 0) return start(items);

  const [taken, free] = [clashes.map(({ item }) => item), items.filter((item, nth) => !item.file || !found[nth])];
  const lines = clashes.slice(0, MAX_LISTED).map(({ item, old }) =>
    h("li", "", name(item.path), h("div", "muted", old.kind === "folder" ? "A folder" : size(old.size), old.mtime && `, modified ${time(old.mtime.s * 1000)}`)));
  const fields = [
    someOf(lines, clashes.length),
    h("fieldset", "", h("legend", "unseen", "What to do"),
      choice({ type: "radio", name: "way", value: "both", checked: true }, "Keep both", "Yours gets a number after its name."),
      choice({ type: "radio", name: "way", value: "replace" }, "Replace", "What is there now stays as an earlier version."),
      choice({ type: "radio", name: "way", value: "skip" }, "Skip", "Upload only what has a new name.")),
  ];
  form(clashes.length === 1 ? "That name is taken" : `${clashes.length.toLocaleString()} names are taken`, fields, "Go on", async (data) => {
    const way = data.get("way");
    start([...free, ...way === "both" ? await numbered(folder, taken, items) : way === "replace" ? taken.map((item) => ({ ...item, replace: true })) : []]);
  });
}

/**
 * `items` under free names such as `map (2).png`.
 * @param {string} folder
 * @param {Item[]} items
 * @param {Item[]} all that are being uploaded
 */
async function numbered(folder, items, all) {
  const [named, own] = [/** @type {Item[]} */ ([]), new Set(all.map((item) => item.path))];
  for (let number = 2, left = items; left.length > 0; number++) {
    const paths = left.map((item) => item.path.replace(/(?<=[^/])(\.[^./]{1,15})?$/, ` (${number})$1`));
    const isFree = (await existing(folder, paths)).map((old, nth) => !old && !own.has(paths[nth]));
    left.forEach((item, nth) => isFree[nth] && named.push({ ...item, path: paths[nth] }));
    left = left.filter((_, nth) => !isFree[nth]);
  }
  return named;
}

/** @param {Item[]} items */
function batches(items) {
  /** @type {Item[][]} */
  const all = [];
  let bytes = Infinity;
  for (const item of items) {
    const [last, own] = [all.at(-1), bytesOf([item]) > SMALL ? Infinity : bytesOf([item])];
    const fits = last && last.length < MAX_ITEMS && bytes + own <= MAX_BYTES && last[0].replace === item.replace;
    if (fits) last.push(item);
    else all.push([item]);
    bytes = fits ? bytes + own : own;
  }
  return all;
}

/**
 * Sends one batch, as the items of an upload in the local API.
 * @param {string} folder
 * @param {Item[]} items
 * @param {(share: number) => void} progress
 * @param {AbortSignal} signal
 */
async function store(folder, items, progress, signal) {
  const line = (/** @type {unknown} */ value) => `${JSON.stringify(value)}\n`;
  /** @type {Failure[]} */
  const failures = [];
  const parts = await Promise.all(items.map(async (item) => {
    const { path, file } = item;
    if (!file) return [line({ item: { folder: { path } } })];
    // Read here, a file that has gone or changed fails alone.
    const data = file.size > SMALL ? file : await file.arrayBuffer().catch(() => null);
    if (!data) failures.push({ item, error: new Error("The browser cannot read it. If it has changed, choose it again.") });
    const mtime = { s: Math.floor(file.lastModified / 1000), ns: 0 };
    return data ? [line({ item: { file: { path, mtime } } }) + line({ data: file.size }), data, line({ item: "close" })] : [];
  }));
  const url = address("/api/upload", { path: folder, replace: String(Boolean(items[0].replace)) });
  /** @type {{failed: {count: number, first: {path: string, message: string}[]}}} */
  const { failed } = JSON.parse(await transmit(url, new Blob([...parts.flat(), line("end")]), progress, signal));
  const refused = items.flatMap((item) => {
    const problem = failed.first.find(({ path }) => path === join(folder, item.path));
    return problem ? [{ item, error: new Refusal(problem.message, 0) }] : [];
  });
  // The server names only the first, and sending again what was stored does no harm.
  if (refused.length < failed.count) throw new Refusal(failed.first[0]?.message ?? "some of these could not be stored", 0);
  return [...failures, ...refused];
}
