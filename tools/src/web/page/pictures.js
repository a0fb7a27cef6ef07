// Thumbnails. The browser makes them, so the agent parses no picture. Only JPEG, PNG, GIF and WebP
// are shown, known by their first bytes, and only as pixels drawn anew.

import { h, refresh } from "./dom.js";
import { icon } from "./icons.js";
import { ask, call, fileAddress, session } from "./server.js";

/** @typedef {import("./types.js").Entry} Entry */

const [SMALL, LARGE] = [96, 900];
/** A camera puts a small picture of its own in about this much of a JPEG. */
const HEAD = 96 << 10;
const MAX_BYTES = 24 << 20;
const MAX_PIXELS = 64e6;
const MAX_KEPT = 400;
const RETRY_MS = 60_000;
/** @type {[type: string, start: RegExp][]} the first bytes in hex */
const TYPES = [["image/jpeg", /^ffd8ff/], ["image/png", /^89504e47/], ["image/gif", /^47494638/], ["image/webp", /^52494646.{8}57454250/]];

/** @type {Map<string, {url: string, at: number}>} by version and size; no address if it failed */
const made = new Map();
/** @type {boolean | undefined} */
let chosen;
let isLoading = false;

/** Each picture may have to be fetched, so over a link that costs money the user must ask for them. */
export function showsPictures() {
  return chosen ?? !session.metered;
}

/** @param {boolean} wanted */
export function choosePictures(wanted) {
  chosen = wanted;
  refresh();
}

/** @param {Entry} entry */
export function isPicture({ kind, path, deleted, size }) {
  return kind === "file" && !deleted && size > 0 && /\.(jpe?g|png|gif|webp)$/i.test(path);
}

/**
 * @param {Entry} entry
 * @param {number} side
 */
function image({ path, version, size }, side) {
  const key = `${version} ${side}`;
  return h("img", { alt: "", src: made.get(key)?.url || null, "data-key": key, "data-picture": JSON.stringify([path, version, size, side]) });
}

/** @param {Entry} entry */
export function thumbnail(entry) {
  return h("span", "thumb", icon(entry.kind), isPicture(entry) && showsPictures() && image(entry, SMALL));
}

/** @param {Entry} entry */
export function preview(entry) {
  return isPicture(entry) && showsPictures() && h("div", "preview", image(entry, LARGE));
}

/** Fetches the pictures that are on the screen, one at a time, those of the topmost dialog first. */
export async function loadPictures() {
  if (isLoading) return;
  isLoading = true;
  for (let next; (next = nextWanted());) {
    const [key, [path, version, size, side]] = [next.dataset.key ?? "", JSON.parse(next.dataset.picture ?? "")];
    const url = await make(path, version, size, side).catch(() => "");
    made.set(key, { url, at: Date.now() });
    if (url) for (const element of document.querySelectorAll(`img[data-key="${key}"]`)) element.setAttribute("src", url);
    for (const [oldest, old] of [...made].slice(0, -MAX_KEPT)) {
      URL.revokeObjectURL(old.url);
      made.delete(oldest);
    }
  }
  isLoading = false;
}

addEventListener("scroll", loadPictures, { passive: true });

function nextWanted() {
  const waiting = [...document.querySelectorAll("img")].filter((element) => {
    const tried = made.get(element.dataset.key ?? "");
    if (!element.dataset.picture || tried && (tried.url || Date.now() - tried.at < RETRY_MS)) return false;
    const { top, bottom } = (element.parentElement ?? element).getBoundingClientRect();
    return bottom >= 0 && top < innerHeight;
  });
  return waiting.find((element) => element.closest("dialog")) ?? waiting[0];
}

/**
 * @param {string} path
 * @param {string} version
 * @param {number} size
 * @param {number} side the longer one, in pixels
 */
async function make(path, version, size, side) {
  // Reading what is out of reach would have it sent for.
  if (!(await call("reach", { path, version })).whole) return "";
  const read = async (/** @type {string} */ range) => (await ask(fileAddress(path, version), { headers: { Range: `bytes=${range}` } })).arrayBuffer();
  const head = new Uint8Array(await read(`0-${HEAD - 1}`));
  const start = [...head.subarray(0, 12)].map((byte) => byte.toString(16).padStart(2, "0")).join("");
  const [type] = TYPES.find(([, pattern]) => pattern.test(start)) ?? [];
  const own = type === "image/jpeg" && (side === SMALL || size > MAX_BYTES) && cameraThumbnail(head);
  if (!type || !own && size > MAX_BYTES) return "";
  return scaled(new Blob(own || [head, size > HEAD ? await read(`${HEAD}-`) : ""], { type }), side);
}

/**
 * The small JPEG in a photo's Exif segment, behind that segment, which says which way is up.
 * @param {Uint8Array<ArrayBuffer>} head
 */
function cameraThumbnail(head) {
  for (let at = 2, end; head[at] === 0xff && head[at + 1] >= 0xe0; at = end) {
    end = at + 2 + head[at + 2] * 256 + head[at + 3];
    const segment = head.subarray(at, end);
    const inner = segment.findIndex((byte, nth) => byte === 0xff && segment[nth + 1] === 0xd8 && segment[nth + 2] === 0xff && segment[nth + 3] >= 0xc0);
    if (head[at + 1] === 0xe1 && inner > 0) return [head.subarray(0, 2), segment, segment.subarray(inner + 2)];
  }
  return null;
}

/**
 * @param {Blob} blob
 * @param {number} side
 */
async function scaled(blob, side) {
  const source = h("img", { src: URL.createObjectURL(blob) });
  try {
    // This gives the size before any pixel is decoded.
    await new Promise((resolve, reject) => Object.assign(source, { onload: resolve, onerror: reject }));
    const { naturalWidth: width, naturalHeight: height } = source;
    if (width * height > MAX_PIXELS) return "";
    const scale = Math.min(1, side / Math.max(width, height));
    const canvas = h("canvas", { width: Math.ceil(width * scale), height: Math.ceil(height * scale) });
    canvas.getContext("2d")?.drawImage(source, 0, 0, canvas.width, canvas.height);
    const small = await new Promise((resolve) => canvas.toBlob(resolve, "image/webp"));
    return URL.createObjectURL(small);
  } finally {
    URL.revokeObjectURL(source.src);
  }
}
